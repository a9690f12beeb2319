"""The problem as users write it."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat.caches import jitted
from jaxcd._compat.host import interrupts_restored
from jaxcd._compat.inspection.captured import Captured
from jaxcd._compat.inspection.constants import with_constants_as_data
from jaxcd._compat.inspection.separability import is_separable
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._model.constraints.matrix import MOST_DENSE_ROWS, Sparse
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._model.flat import FlatProblem
from jaxcd._model.layout import Layout
from jaxcd._model.table import Block, BlockTable
from jaxcd._problem.blocks import (
    FIELDS,
    LIMITS,
    Blocks,
    TracedCost,
    cost_of,
    families_of,
    shares_its_cost,
    structure_of,
)
from jaxcd._problem.constraint import Constraint
from jaxcd._problem.flatten import flatten
from jaxcd._problem.infeasibility import check_reachable
from jaxcd._problem.reading.constraints import check_density, goods_of, read_constraint
from jaxcd._problem.reading.cost import checked_cost, warn_if_meant_for_goods
from jaxcd._problem.reading.labels import (
    Axes,
    Axis,
    Labels,
    are_positions,
    in_same_order,
    refuse_for_lost_goods,
)
from jaxcd._problem.reading.numbers import as_numbers, strong, working_dtype
from jaxcd._problem.reading.params import with_safe_integers
from jaxcd._problem.reading.points import check_finite, read_point
from jaxcd._problem.reading.sum_bounds import SumBounds
from jaxcd._problem.stacking import count_rows, sparse_places
from jaxcd._solve.kkt.symbolic import Pattern, refuse_if_too_large
from jaxcd._solve.projection.feasible import project, start_of
from jaxcd._status import advice_on_precision
from jaxcd._trees import PyTree, is_traced, row_of, u32, with_attributes

_NO_TOTAL = float("0")  # an object of its own, unlike a zero that the user gives
_SUM_BOUNDS = ("total", "at_least", "at_most")
_CHILDREN = ("blocks", *_SUM_BOUNDS, "constraints")


@members_with_standard_settings
@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimize Σ f_i(x_i) subject to Σ c_i x_i = total and each block's limits.

    Args:
        blocks: Any pytree whose leaves are `Blocks` or bare callables (one block each).
        total: A scalar, or shape `(n,)` for n goods. Each block has this shape. It is 0 if none
            of the arguments below is given; with any of them and no total, the sum is not fixed.
        at_least: Instead of a total, the least that Σ c_i x_i may be.
        at_most: Likewise the most.
        constraints: Further linear constraints, as a dict from names to `Constraint`.
        shape: `(n,)` for blocks of n goods, where no bound on the sum shows that.

    Every x has the tree structure of `blocks`. A problem is a pytree whose leaves are its
    numbers, so it passes through `jit`, `vmap` and `grad`. Each cost is traced here, so a
    problem keeps the values that its costs read now, and the arrays among them are leaves too.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem({"near": lambda x: x**2, "far": lambda x: 3 * x**2}, total=4)
        >>> float(problem.value({"near": 3, "far": 1}))
        12.0
    """

    blocks: PyTree
    total: Any  # None if the sum is not fixed. Then, and only then, the next two are arrays
    at_least: Any
    at_most: Any
    constraints: dict[str, Constraint]
    _bounds_sum: bool  # whether any of the three was given
    _goods: Any = None  # their labels
    _names: Any = None  # those that an argument has given to blocks that were only numbered
    _hides_labels = False  # as its blocks do
    _table: BlockTable | None = None  # The loop of a whole method makes one before its steps.
    _size_checked = False

    def __init__(
        self,
        blocks: PyTree,
        total: Any = _NO_TOTAL,
        *,
        at_least: Any = None,
        at_most: Any = None,
        constraints: Mapping[str, Constraint] | None = None,
        shape: Any = None,
    ) -> None:
        if callable(total) or isinstance(total, Blocks):
            raise TypeError("The blocks come first, and then the total: Problem(blocks, total).")
        alone = all(arg is None for arg in (at_least, at_most, constraints, shape))
        if total is None and alone:
            raise TypeError("total must be real numbers, got None. For a free sum, pass shape=().")
        shapeless = total is _NO_TOTAL and at_least is None and at_most is None and shape is None
        total = None if total is _NO_TOTAL and not alone else total
        constraints = _as_named(constraints)
        bounds = SumBounds.read(total, at_least, at_most, shape, goods_of(constraints))
        self._bounds_sum = bool(bounds.given) or not constraints
        named = families_of(blocks)
        if not named:
            raise ValueError("blocks is empty: a problem needs at least one block.")
        goods = Axis(bounds.goods, *bounds.shape) if bounds.shape else None
        given = [_in_order_of(goods, _as_blocks(leaf, where)) for where, leaf in named]
        self._goods = goods and goods.labels
        params = jax.tree.leaves([family.params for family in given])
        dtype = working_dtype([*params, *bounds.typed])
        x = jax.ShapeDtypeStruct(bounds.shape, dtype)

        families: list[Blocks] = []
        costs: dict[Any, Captured] = {}
        for (where, _), original in zip(named, given, strict=True):
            _check_limits(original, bounds.shape, where)
            family = _cast(original, x, where)
            family._traced = _traced_cost(family, x, where, costs, families[-1:])
            if (
                shapeless
                and not x.shape
                and original._traced is None
                and not family._traced.repeated
            ):
                warn_if_meant_for_goods(family, x, where)
            families.append(family)
        self.blocks = structure_of(blocks).unflatten(families)
        self.total, self.at_least, self.at_most = bounds.arrays(dtype)
        self.constraints = {}
        axes = Axes(labels_of(self), layout_of(self))
        self.constraints = {
            name: read_constraint(given, layout_of(self), axes, f"constraints[{name!r}]")
            for name, given in sorted(constraints.items())
        }
        self._goods = axes.goods and axes.goods.labels
        for family, axis in zip(families, axes.families, strict=True):
            family._labels = axis.labels
            family._goods = self._goods
            family._has_named_goods |= self._goods is not None and not are_positions(self._goods)
            family._has_named_goods &= bool(bounds.shape)
        self._names = axes.names
        check_density(self.constraints)

    @property
    def num_blocks(self) -> int:
        """N, the number of blocks."""
        return sum(family.count for _, family in families_of(self.blocks))

    def block(self, i: ArrayLike) -> Block:
        """Return block i, in tree order, as the `update` of a `PairMethod` gets it.

        So a whole `Method` can take one block's `value` or `gradient` in O(1). i may be traced, or
        an array of indices. As in JAX, a traced index beyond the end gives the last block.

        Examples:
            >>> import jaxcd
            >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
            >>> float(problem.block(1).gradient(2.0)), float(problem.block(1).lipschitz)
            (6.0, 3.0)
        """
        index = as_numbers("i", i)
        count = self.num_blocks
        if not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError(f"i must be an integer block index, got {index.dtype}.")
        if not is_traced(index) and not all(-count <= k < count for k in np.ravel(index)):
            raise IndexError(f"There is no block {i}: the blocks are 0 to {count - 1}.")
        if jnp.issubdtype(index.dtype, jnp.signedinteger):
            index = jnp.maximum(jnp.where(index < 0, index + count, index), 0)
        table = self._table or BlockTable.unpacked(flat_of(self))
        return Block(table, jnp.minimum(index.astype(u32), u32(count - 1)))

    def value(self, x: PyTree) -> Array:
        """Return the objective f(x)."""
        return _value(for_a_plain_call(self), conform(self, x, "x"))

    @interrupts_restored()
    def project(self, x: PyTree) -> PyTree:
        """Return the feasible point nearest to x. Under a trace it is NaN if there is none."""
        x = conform(self, x, "x")
        check_size(self)
        if not is_traced(x):
            check_finite(layout_of(self), x, "x")
        nearest = _project(for_a_plain_call(self), x)
        if is_traced(nearest) or all(np.isfinite(a).all() for a in jax.tree.leaves(nearest)):
            return nearest
        check_reachable(flat_of(self), labels_of(self))
        advice = advice_on_precision(one_block(self).dtype)
        raise ValueError(f"No feasible point was found near x. {advice}".rstrip())

    def __repr__(self) -> str:
        given = {name: getattr(self, name) for name in _SUM_BOUNDS if self._bounds_sum}
        parts = [f"{name}={value}" for name, value in given.items() if value is not None]
        parts += [f"constraints={list(self.constraints)}"] * bool(self.constraints)
        return f"Problem({self.blocks!r:.200}, {', '.join(parts)})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built from the blocks, which keep what their costs read."""
        given = {name: getattr(self, name) for name in (*_SUM_BOUNDS, "constraints")}
        state = {name: getattr(self, name) for name in ("_goods", "_names", "_bounds_sum")}
        return functools.partial(Problem, **given), (self.blocks,), state

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[bool, Labels]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        hidden = self._names is None or self._hides_labels
        return children, (self._bounds_sum, Labels((), names=None if hidden else self._names))

    @classmethod
    def tree_unflatten(cls, fixed: tuple[bool, Labels], children: Any) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(_CHILDREN, children, strict=True))
        problem._bounds_sum, labels = fixed
        problem._names = labels.names
        return problem


def one_block(problem: Problem) -> Array:
    """Return an array with the shape and the dtype of a block."""
    return problem.at_most if problem.total is None else problem.total


def layout_of(problem: Problem) -> Layout:
    families = families_of(problem.blocks)
    block = one_block(problem)
    counts = tuple(None if family.params is None else family.count for _, family in families)
    return Layout(structure_of(problem.blocks), counts, block.shape, block.dtype)


def sum_bounds(problem: Problem) -> tuple[Array, ...]:
    """Return the total; or the least and the greatest sum; or nothing."""
    if problem.total is not None:
        return (problem.total,)
    return (problem.at_least, problem.at_most) if problem._bounds_sum else ()


def has_separable_costs(problem: Problem) -> bool:
    """Return whether no cost lets the goods of a block interact."""
    return all(is_separable(cost_of(f).jaxpr) for _, f in families_of(problem.blocks))


def penalized_family(problem: Problem) -> str | None:
    """Return the name of the first family that has a penalty."""
    return next((where for where, f in families_of(problem.blocks) if f.penalty is not None), None)


def labels_of(problem: Problem) -> Labels:
    families = [family for _, family in families_of(problem.blocks)]
    rows = {name: constraint._rows for name, constraint in problem.constraints.items()}
    return Labels(
        tuple(family._labels for family in families),
        problem._goods,
        rows,
        problem._names,
        lost_goods=problem._goods is None and any(f._has_named_goods for f in families),
        lost_rows=any(family._is_rebuilt for family in families),
    )


def with_names_from(axes: Axes, problem: Problem) -> Problem:
    """Return the problem with any labels that its blocks have taken on, for later arguments."""
    for axis, own in zip(axes.families, labels_of(problem).blocks, strict=True):
        axis.names = axis.labels if own is None and axis.names is None else axis.names
    return with_attributes(problem, _names=axes.names)


def conform(problem: Problem, x: PyTree, name: str, leading: tuple[int, ...] = ()) -> PyTree:
    """Return a user's x as arrays, with any labels matched to the problem's."""
    check_precision(problem)
    return read_point(layout_of(problem), x, name, leading, labels_of(problem))


def check_precision(problem: Problem) -> None:
    if one_block(problem).dtype == np.float64 and not jax.config.jax_enable_x64:
        raise ValueError(
            "The problem was built in float64, but x64 is off here. Use it where x64 is on, as "
            "inside the same enable_x64() block, or build it again."
        )


def check_size(problem: Problem) -> None:
    """Refuse rows that are too large to factor, before anything is compiled.

    Where their places are traced, the factorization itself raises the same error.
    """
    if problem._size_checked or not problem.constraints:
        return
    matrices = jax.tree.leaves(problem.constraints, lambda node: isinstance(node, Sparse))
    places = [(matrix.rows, matrix.columns) for matrix in matrices if isinstance(matrix, Sparse)]
    # Few rows may be factored on the device, and were checked when the problem was built.
    count = sum(map(count_rows, problem.constraints.values()))
    if count > MOST_DENSE_ROWS and not is_traced(places):
        layout = layout_of(problem)
        goods = 1 if has_separable_costs(problem) else layout.shape[0]
        found = sparse_places(bool(sum_bounds(problem)), problem.constraints, layout)
        refuse_if_too_large(Pattern(*found, goods))
    problem._size_checked = True


def flat_of(problem: Problem) -> FlatProblem:
    return flatten(problem.blocks, layout_of(problem), sum_bounds(problem), problem.constraints)


def first_iterate(problem: Problem, x0: PyTree) -> tuple[FlatProblem, Array]:
    """Return the flat problem and the starting point, for an `init`."""
    flat = flat_of(problem)
    return flat, start_of(flat, None if x0 is None else conform(problem, x0, "x0"))


@jitted
def _project(problem: Problem, x: PyTree) -> PyTree:
    flat = flat_of(problem)
    nearest = project(flat, flat.layout.join(x))
    return flat.layout.split(jnp.where(flat.is_reachable(), nearest, jnp.nan))


@jitted
def _value(problem: Problem, x: PyTree) -> Array:
    flat = flat_of(problem)
    return flat.value(flat.layout.join(x))


def _as_blocks(leaf: object, where: str) -> Blocks:
    if isinstance(leaf, Blocks):
        return leaf
    if callable(leaf):
        return Blocks(leaf)
    raise TypeError(
        f"{where} must be Blocks or a function, got {type(leaf).__name__}. "
        "Write Problem(Blocks(cost, params), total)."
    )


def _in_order_of(goods: Axis | None, family: Blocks) -> Blocks:
    """Return the family with its labelled arguments aligned, now that the goods are known."""
    if family._aligned_with is None:
        named = goods is not None and goods.labels is not None and not are_positions(goods.labels)
        if named and family._is_rebuilt and family._has_named_goods:
            refuse_for_lost_goods("A bound on the sum", goods.labels)  # type: ignore[union-attr]
        return family
    was_in_a_problem = family._traced is not None or family._goods is not None
    if was_in_a_problem:
        if goods is not None and goods.labels is None:
            goods.labels = family._goods
        if goods is None or in_same_order(goods.labels, family._goods):
            return family
    aligned = family._aligned_with(goods)
    aligned._aligned_with = family._aligned_with
    return aligned


def _as_named(constraints: object) -> dict[str, Constraint]:
    named = {} if constraints is None else constraints
    if not isinstance(named, Mapping) or not all(
        isinstance(name, str) and isinstance(given, Constraint) for name, given in named.items()
    ):
        raise TypeError(
            "constraints must map names to Constraint objects, as in "
            f"{{'cap': Constraint(rates, at_most=40)}}; got {constraints!r:.80}."
        )
    return dict(named)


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


def _cast(family: Blocks, x: jax.ShapeDtypeStruct, where: str) -> Blocks:
    def param(leaf: Any) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        keep = leaf.dtype == bool or (isinstance(leaf, jax.Array) and not floating)
        return jnp.asarray(leaf) if keep else strong(leaf, x.dtype)

    cast = with_attributes(family, params=jax.tree.map(param, family.params))
    if family._traced is None:
        cast.params = with_safe_integers(cast.params, family.cost, x)
    if (penalty := family.penalty) is not None:
        cast.penalty = penalty.fitted(family.count, x.shape, where)
    for name in FIELDS[1:]:
        setattr(cast, name, jax.tree.map(lambda a: strong(a, x.dtype), getattr(cast, name)))
    return cast


def _traced_cost(
    family: Blocks,
    x: jax.ShapeDtypeStruct,
    where: str,
    costs: dict[Any, Captured],
    before: list[Blocks],
) -> TracedCost:
    """Each function is traced once. The blocks of another problem keep what they read there."""
    args = (x,) if family.params is None else (x, row_of(family.params))
    kept = None if family._traced is None else family._traced.cost
    if kept is not None and (kept.takes(*args) or kept.code.is_outdated):
        cost = kept
    else:
        leaves, structure = jax.tree.flatten(args)
        if (kind := (id(family.cost), structure, tuple(leaves))) not in costs:
            costs[kind] = checked_cost(family, x, where)
        cost = costs[kind]
    return TracedCost(cost, any(other._traced and other._traced.cost is cost for other in before))


def for_a_plain_call(problem: Problem, with_labels: bool = False) -> Problem:
    """Return the problem so that other labels, or other numbers in its costs, compile nothing."""
    families = _with_numbers_as_data([f for _, f in families_of(problem.blocks)], problem)
    hidden = [with_attributes(family, _hides_labels=not with_labels) for family in families]
    blocks = structure_of(problem.blocks).unflatten(hidden)
    return with_attributes(problem, blocks=blocks, _hides_labels=not with_labels)


def _with_numbers_as_data(families: list[Blocks], problem: Problem) -> list[Blocks]:
    """Many costs stay as they are, since `grouping.py` needs to see which numbers they share."""
    shared = [False, *map(shares_its_cost, families[1:], families)]
    if under_transformation() or shared.count(False) > FEW_FAMILIES:
        return families
    x = jax.ShapeDtypeStruct(one_block(problem).shape, one_block(problem).dtype)
    copies = list[Blocks]()
    for family, repeated in zip(families, shared, strict=True):
        args = (x,) if family.params is None else (x, row_of(family.params))
        cost = cost_of(copies[-1]) if repeated else with_constants_as_data(cost_of(family), *args)
        copies.append(with_attributes(family, _traced=TracedCost(cost, repeated)))
    return copies
