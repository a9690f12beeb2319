"""What a pair method remembers between its steps, and the checks of its shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._trees import PyTree, is_key


class Memory(NamedTuple):
    """What a `PairMethod` keeps beside x. Each part is None, or any pytree of arrays.

    `init_memory` returns the whole of it, and so do `state.memory` and a metric's argument.
    `update` gets and returns only what its step touches.

    Attributes:
        blocks: Arrays with a row for each block. In `update`, the pair of the drawn blocks' rows.
        edges: Arrays with a row for each edge of the method's `Graph`. In `update`, the drawn
            edge's row. The blocks (i, j) are then in that edge's own order.
        shared: Small arrays, which every step may read and write whole.

    Examples:
        >>> import dataclasses, jax, jaxcd
        >>> @dataclasses.dataclass(frozen=True)
        ... class Momentum(jaxcd.PairMethod):
        ...     sampling: jaxcd.Graph
        ...     def init_memory(self, problem, x0):
        ...         return jaxcd.Memory(edges=jax.numpy.zeros(len(self.sampling.edges)))
        ...     def update(self, blocks, x, *, memory):
        ...         d = (x[0] - x[1]) / 2 + memory.edges / 4
        ...         return (x[0] - d, x[1] + d), memory._replace(edges=d)
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 1]), total=8)
        >>> method = Momentum(jaxcd.Graph([(0, 1)]))
        >>> jaxcd.run(problem, jax.random.key(0), 2, method=method, x0=[8, 0]).x.tolist()
        [3.0, 5.0]
    """

    blocks: PyTree = None
    edges: PyTree = None
    shared: PyTree = None


def checked_start(memory: Any, blocks: int, edges: int | None, name: str) -> Memory:
    """Return what the method `name` gave from `init_memory` as arrays. No graph has no `edges`."""
    if not isinstance(memory, Memory):
        raise TypeError(f"{name}.init_memory must return a jaxcd.Memory, got {memory!r:.80}.")
    memory = jax.tree.map(_as_array, memory)
    if edges is None and jax.tree.leaves(memory.edges):
        raise ValueError(
            f"{name} has memory by edge, but its sampling is no Graph, so there are no edges. Give "
            "it a field sampling with a Graph, or keep the memory by block."
        )
    for part, count in (("blocks", blocks), ("edges", edges)):
        for path, leaf in jax.tree.leaves_with_path(getattr(memory, part)):
            if leaf.shape[:1] != (count,):
                raise ValueError(
                    f"{name}.init_memory gave memory.{part}{jax.tree_util.keystr(path)} the shape "
                    f"{leaf.shape}, but it needs a row for each of the {count} {part}."
                )
    return memory


def checked_step(result: Any, old: Memory, name: str) -> tuple[Any, Memory]:
    """Return the x and the memory that `update` gave, the latter in the form of that it got."""
    match result:
        case (x, Memory() as new):
            pass
        case _:
            raise TypeError(
                f"{name}.update must return the two blocks' new x and then a jaxcd.Memory, as in "
                f"(x_i, x_j), memory._replace(...); got {result!r:.80}."
            )
    if isinstance(new.blocks, list):
        new = new._replace(blocks=tuple(new.blocks))
    for part in Memory._fields:
        given, wanted = (jax.tree.map(jnp.shape, getattr(each, part)) for each in (new, old))
        if given != wanted:
            raise ValueError(
                f"{name}.update got memory.{part} with the shapes {wanted}, and must return the "
                f"same, but gave {given}."
            )

    def like(path: Any, leaf: Any, before: Array) -> Array:
        leaf = _as_array(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating) > jnp.issubdtype(before.dtype, jnp.floating):
            raise TypeError(
                f"{name}.update gave floats for memory{jax.tree_util.keystr(path)}, which "
                f"init_memory made {before.dtype}, so they would be cut off. Start it as floats."
            )
        return leaf if leaf.dtype == before.dtype else leaf.astype(before.dtype)

    return x, jax.tree.map_with_path(like, new, old)


def _as_array(leaf: Any) -> Array:
    """A Python number would be weakly typed, and change its type in the first step."""
    array = jnp.asarray(leaf)
    return array if is_key(array) else array.astype(array.dtype)
