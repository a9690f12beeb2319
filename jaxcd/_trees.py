"""Classes that are pytrees, and small functions of pytrees."""

import abc
import dataclasses
import math
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

PyTree = Any
T = TypeVar("T")
u32 = np.uint32


def static(**kwargs: Any) -> Any:
    """Declare a field of a `struct` that is part of the compiled program instead of its input."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def struct(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(made)


def is_traced(*trees: PyTree) -> bool:
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(trees))


def even_share(total: int, most: int) -> int:
    """Return the size of the fewest equal parts, none above `most`, that cover the total."""
    return math.ceil(total / math.ceil(total / most))


def byte_size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    if condition is True:
        return yes
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def as_row(tree: PyTree) -> PyTree:
    """Return the tree with a leading axis of length one on every leaf."""
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), tree)


def zeros_like_rows(count: int, row: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def zeros_of(
    shapes: PyTree, xp: ModuleType, leading: tuple[int, ...] = (), device: Any = None
) -> PyTree:
    """Return zeros from NumPy or `jax.numpy`, with more axes in front. Keys stay keys."""

    def zeros(leaf: Any) -> Any:
        if not is_key(leaf):
            return xp.zeros(leading + leaf.shape, leaf.dtype, device=device)
        generator: list[Any] = []  # A key's type does not show it, but a traced key does.
        data = jax.eval_shape(lambda key: _key_data(key, generator), leaf)
        return jax.random.wrap_key_data(zeros(data), impl=generator[0])

    return jax.tree.map(zeros, shapes)


def _key_data(key: Array, generators: list[Any]) -> Array:
    generators.append(jax.random.key_impl(key))
    return jax.random.key_data(key)


class AttributeTree(abc.ABC):  # noqa: B024
    """Each subclass is a pytree: attributes that hold arrays are traced, and the rest static."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *parts: _unflatten(cls, *parts))


def with_attributes(tree: T, **attributes: Any) -> T:
    """Return a copy with these attributes, even of a frozen class."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **attributes)
    return copy


def _flatten(tree: AttributeTree) -> tuple[list[Any], Any]:
    fields = dict(vars(tree))
    traced = fields.pop("_traced", None)
    if traced is None:
        traced = tuple(name for name, value in fields.items() if _is_child(value))
    return [fields.pop(name) for name in traced], (traced, tuple(fields.items()))


def _unflatten(cls: type[AttributeTree], names: Any, children: Any) -> AttributeTree:
    traced, fixed = names
    tree = object.__new__(cls)
    # JAX may unflatten with placeholders, so remember which attributes were the traced ones.
    vars(tree).update(fixed, **dict(zip(traced, children, strict=True)), _traced=traced)
    return tree


def _is_child(value: object) -> bool:
    """A sampler counts too, so that it is compared by its attributes, and not by its identity."""
    leaves = jax.tree.leaves(value)
    return isinstance(value, AttributeTree) or any(
        isinstance(x, jax.Array | np.ndarray) for x in leaves
    )


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def row_of(params: PyTree) -> PyTree:
    def row(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))

    return jax.tree.map(row, params)


def along_leading_axes(values: Array, array: ArrayLike) -> Array:
    """Return the values with the trailing axes that line them up with an array's first axes."""
    return values.reshape(values.shape + (1,) * (jnp.ndim(array) - values.ndim))
