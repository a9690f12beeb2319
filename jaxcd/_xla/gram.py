"""The product of a matrix with its transpose."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._xla import control
from jaxcd._xla.precision import precisely

# On a CPU, XLA hands a product of more multiplications than this to its threads. Waking them takes
# about 80 µs, which is longer than one core needs for a few times as many.
_ONE_THREAD = 2**18
_MOST_TILES = 3  # a side


@precisely
def gram(vectors: Array) -> Array:
    """The products of the rows with each other. Small ones go by tiles, and use the symmetry."""
    tiles = math.ceil(math.sqrt(len(vectors) * vectors.size / _ONE_THREAD))

    def whole(vectors: Array) -> Array:
        return _products(vectors, vectors)

    def by_tiles(vectors: Array) -> Array:
        parts = jnp.array_split(vectors, tiles)
        lower = [
            [_products(row, column) for column in parts[: i + 1]] for i, row in enumerate(parts)
        ]
        return jnp.block(
            [[lower[i][j] if j <= i else lower[j][i].T for j in range(tiles)] for i in range(tiles)]
        )

    if not 1 < tiles <= min(_MOST_TILES, len(vectors)):
        return whole(vectors)
    return control.platform_dependent(vectors, cpu=by_tiles, default=whole)


def _products(rows: Array, columns: Array) -> Array:
    return lax.dot_general(rows, columns, (([1], [1]), ((), ())))
