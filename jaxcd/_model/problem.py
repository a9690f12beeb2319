"""The problem as users write it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays import PyTree, is_traced
from jaxcd._model.blocks import CONSTANTS, FIELDS, LIMITS, Blocks, StaticCost
from jaxcd._model.cost_check import check_cost
from jaxcd._model.feasibility import check_reachable
from jaxcd._model.flat import FlatProblem, flatten, kind_of
from jaxcd._model.layout import Layout, families_of
from jaxcd._model.numbers import as_numbers, working_dtype


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimize Σ f_i(x_i) subject to Σ c_i x_i = total and each block's limits.

    Args:
        blocks: Any pytree whose leaves are `Blocks` or bare callables (one block each).
        total: A scalar, or shape `(n,)` for n goods. Each block has this shape.

    Every x has the tree structure of `blocks`. A problem is a pytree whose leaves are its
    numbers, so it passes through `jit`, `vmap` and `grad`.

    >>> import jaxcd
    >>> problem = jaxcd.Problem({"near": lambda x: x**2, "far": lambda x: 3 * x**2}, total=4)
    >>> float(problem.value({"near": 3, "far": 1}))
    12.0
    """

    blocks: PyTree
    total: Array

    def __init__(self, blocks: PyTree, total: Any = 0.0) -> None:
        if callable(total) or isinstance(total, Blocks):
            raise TypeError("The blocks come first, and then the total: Problem(blocks, total).")
        written_out = not hasattr(total, "dtype")
        total = as_numbers("total", total)
        if total.ndim > 1 or total.size == 0:
            raise ValueError(f"total must be a scalar or have shape (n,), got {total.shape}.")
        if not is_traced(total) and not np.isfinite(total).all():
            raise ValueError(f"total must be finite, got {total}.")
        named = families_of(blocks)
        if not named:
            raise ValueError("blocks is empty: a problem needs at least one block.")
        given = [_as_blocks(leaf, where) for where, leaf in named]
        params = jax.tree.leaves([family.params for family in given])
        dtype = working_dtype(params if written_out else [*params, total])
        x = jax.ShapeDtypeStruct(total.shape, dtype)

        families, tried = [], set()
        for (where, _), family in zip(named, given, strict=True):
            _check_limits(family, total.shape, where)
            families.append(family := _cast(family, dtype))
            if (kind := kind_of(family)) not in tried:
                check_cost(family, x, where)
                tried.add(kind)
        self.blocks = Layout.structure_of(blocks).unflatten(families)
        self.total = _strong(total, dtype)

    @property
    def num_blocks(self) -> int:
        """N, the number of blocks."""
        return sum(family.count for _, family in families_of(self.blocks))

    def value(self, x: PyTree) -> Array:
        """The objective f(x)."""
        return _value(self, layout_of(self).conform(x, "x"))

    def project(self, x: PyTree) -> PyTree:
        """The feasible point nearest to x. Under a trace it is NaN if there is none."""
        nearest = _project(self, layout_of(self).conform(x, "x"))
        if not is_traced(nearest) and np.isnan(jax.tree.leaves(nearest)[0]).any():
            check_reachable(flat_of(self))
        return nearest

    def __repr__(self) -> str:
        return f"Problem({self.blocks!r:.200}, total={self.total})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key("blocks"), self.blocks), (key("total"), self.total)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Problem":
        problem = object.__new__(cls)
        problem.blocks, problem.total = children
        return problem


def layout_of(problem: Problem) -> Layout:
    return Layout.of(problem.blocks, problem.total)


def flat_of(problem: Problem) -> FlatProblem:
    return flatten(problem.blocks, problem.total)


@jax.jit
def _value(problem: Problem, x: PyTree) -> Array:
    flat = flat_of(problem)
    return flat.value(flat.layout.join(x))


@jax.jit
def _project(problem: Problem, x: PyTree) -> PyTree:
    flat = flat_of(problem)
    nearest = flat.project(flat.layout.join(x))
    return flat.layout.split(jnp.where(flat.is_reachable(), nearest, jnp.nan))


def _as_blocks(leaf: Any, where: str) -> Blocks:
    if isinstance(leaf, Blocks):
        return leaf
    if callable(leaf):
        return Blocks(leaf)
    raise TypeError(
        f"{where} must be Blocks or a function, got {type(leaf).__name__}. "
        "Write Problem(Blocks(cost, params), total)."
    )


def _check_limits(family: Blocks, shape: tuple[int, ...], where: str) -> None:
    full = (family.count, *shape)
    for name in LIMITS:
        limit = getattr(family, name)
        sizes = () if limit is None else limit.shape
        if len(sizes) > len(full) or any(
            size not in (1, wanted) for size, wanted in zip(sizes[::-1], full[::-1], strict=False)
        ):
            hint = f" For one limit a block use shape ({family.count}, 1)." if shape else ""
            raise ValueError(
                f"{where}: {name} has shape {sizes}, which does not broadcast to the blocks' x "
                f"of shape {full}.{hint}"
            )


def _strong(value: Any, dtype: np.dtype) -> Array:
    """An array that is not weakly typed, since weakness alone would cause a recompilation."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    return jax.device_put(np.array(value, dtype))


def _cast(family: Blocks, dtype: np.dtype) -> Blocks:
    def param(leaf: Any) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        keep = leaf.dtype == bool or (isinstance(leaf, jax.Array) and not floating)
        return jnp.asarray(leaf) if keep else _strong(leaf, dtype)

    fields = {"params": jax.tree.map(param, family.params)}
    for name in (*CONSTANTS, *LIMITS):
        fields[name] = jax.tree.map(lambda leaf: _strong(leaf, dtype), getattr(family, name))
    return Blocks.tree_unflatten(StaticCost(family.cost), [fields[name] for name in FIELDS])
