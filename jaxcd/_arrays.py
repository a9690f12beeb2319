"""Small array and pytree helpers shared by every layer."""

import dataclasses
import math
import operator
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._xla import control as control
from jaxcd._xla.cheaper import has_dear_derivatives as has_dear_derivatives
from jaxcd._xla.cheaper import with_cheaper_derivatives as with_cheaper_derivatives
from jaxcd._xla.conventions import conventional as conventional
from jaxcd._xla.conventions import conventional_members as conventional_members
from jaxcd._xla.fusion import anywhere as anywhere
from jaxcd._xla.fusion import clip as clip
from jaxcd._xla.fusion import divide
from jaxcd._xla.fusion import long_max as long_max
from jaxcd._xla.fusion import long_sum as long_sum
from jaxcd._xla.gram import gram as gram
from jaxcd._xla.host import on_host as on_host
from jaxcd._xla.loops import bounded_while as bounded_while
from jaxcd._xla.loops import count_up as count_up
from jaxcd._xla.loops import with_partial_derivative as with_partial_derivative
from jaxcd._xla.native import joined as joined
from jaxcd._xla.precision import precisely as precisely
from jaxcd._xla.programs import Program as Program
from jaxcd._xla.programs import inner_programs as inner_programs
from jaxcd._xla.programs import primitives as primitives
from jaxcd._xla.programs import traced as traced
from jaxcd._xla.rows import Rows as Rows
from jaxcd._xla.rows import put as put
from jaxcd._xla.rows import take as take
from jaxcd._xla.rows import take_cell as take_cell

PyTree = Any
T = TypeVar("T")
u32 = np.uint32


def static(**kwargs: Any) -> Any:
    """A field of a `struct` that is part of the compiled program instead of its input."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def struct(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(made)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_count(name: str, value: Any, least: int) -> int:
    """Read a size that must be known before compiling. Whole floats such as 1e6 are fine."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced: make it a static argument.")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    return count


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, none above `most`, that cover the total."""
    return math.ceil(total / math.ceil(total / most))


def byte_size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def default_tolerance(x: Any) -> float:
    """Two thirds of the digits, which leaves a third for rounding in the costs."""
    return epsilon(x) ** (2 / 3)


def tiny(x: Any) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: Any) -> float:
    """A stand-in for infinity whose square, summed over blocks, is still finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.4


def per_block(values: Any, x: Array) -> Any:
    """Give one value a block the trailing axis that lets it broadcast against x."""
    return values[..., None] if 0 < jnp.ndim(values) < x.ndim else values


def block_sum(terms: Array) -> Array:
    """Sum an array shaped like x over the goods, to one value a block."""
    return terms if terms.ndim == 1 else terms.sum(1)


def usable_scale(scale: Array) -> Array:
    """The scale, or 1 where x is all zeros and so has none."""
    return jnp.where(scale > 0, scale, 1)


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, with 0 / 0 = 0."""
    return top / jnp.where((top == 0) & (bottom == 0), 1, bottom)


def geometric_mean(values: Array) -> Array:
    """Of the sizes that are neither 0 nor infinite. It is 0 if there are none."""
    usable = (values != 0) & jnp.isfinite(values)
    count = long_sum(usable.astype(values.dtype))
    logarithms = long_sum(jnp.log(jnp.where(usable, jnp.abs(values), 1)))
    return jnp.where(count > 0, jnp.exp(ratio(logarithms, count)), 0)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """top / bottom, for a caller that clips huge results: those have the derivative 0, not NaN."""
    return divide(top, bottom)


@quotient.defjvp
@conventional
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = quotient(*primals)
    usable = jnp.abs(value) < huge(value)
    change = tangents[0] - jnp.where(usable, value, 0) * tangents[1]
    return value, jnp.where(usable, change / jnp.where(usable, primals[1], 1), 0)


def float_midpoint(low: Array, high: Array) -> Array:
    """The float halfway between two others by count, so 64 bisections close any interval."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def flip_negative(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    a, b = (flip_negative(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return lax.bitcast_convert_type(flip_negative((a >> 1) + (b >> 1) + (a & b & 1)), low.dtype)


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def take_tree(tree: T, index: Any) -> T:
    return jax.tree.map(lambda array: take(array, index), tree)


def put_tree(tree: T, index: Any, row: PyTree) -> T:
    return jax.tree.map(lambda array, value: put(array, index, value), tree, row)


def take_span(tree: T, first: Any, count: int | None) -> T:
    """`count` rows of each array from `first` on; or with None that one row, without its axis."""
    if count is None:
        return take_tree(tree, first)
    return jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, first, count), tree)


def zeros_like_rows(count: int, row: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
