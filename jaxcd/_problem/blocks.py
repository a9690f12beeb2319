"""A family of blocks that share a cost function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcd._compat.inspection.captured import Captured
from jaxcd._compat.settings import with_standard_settings
from jaxcd._problem.penalty import Penalty, check_penalty
from jaxcd._problem.reading.labels import (
    Axis,
    Labels,
    aligned,
    aligned_to_broadcast,
    are_positions,
    as_labelled,
    axes_of,
    first_labels,
)
from jaxcd._problem.reading.numbers import as_limit, as_numbers, first_where
from jaxcd._problem.reading.params import as_params, columns_of, map_columns, with_tables_as_dicts
from jaxcd._trees import PyTree, is_traced

CONSTANTS = ("lipschitz", "convexity", "weight")
LIMITS = ("lower", "upper")
_ARRAYS = (*CONSTANTS, *LIMITS)
FIELDS = ("params", *_ARRAYS, "penalty")


@jax.tree_util.register_pytree_with_keys_class
class Blocks:
    """A family of blocks with the cost `cost(x, p)`, or one block with the cost `cost(x)`.

    Args:
        cost: A convex function written with `jax.numpy` that returns one number.
        params: A pytree, list or DataFrame whose leaves share a leading axis: a row a block.
            Integers become floats, unless they are JAX arrays that the cost needs as integers.
            Columns that the cost does not read may hold anything.
        lipschitz: L_i, a bound on the curvature of the cost. Omit it and methods adapt.
        convexity: σ_i, a lower bound on the curvature of the cost.
        lower: Lower limits that broadcast to the blocks' x. An entry may be infinite or None.
        upper: Upper limits, likewise.
        weight: c_i in the constraint Σ c_i x_i = total. Any sign, or zero.
        penalty: A term with kinks from `jaxcd.penalties`, which is added to the cost.

    `lipschitz`, `convexity` and `weight` are a scalar, or one value a block. pandas and xarray
    objects are matched by label.

    Examples:
        >>> import jaxcd
        >>> plants = jaxcd.Blocks(lambda x, a: a * x**2, [1, 2, 4], lipschitz=[2, 4, 8], lower=0)
        >>> plants.count
        3
    """

    cost: Callable[..., Any]
    params: PyTree
    lipschitz: Any
    convexity: Any
    lower: Any
    upper: Any
    weight: Any
    penalty: Any
    _traced: "TracedCost | None" = None  # set by `Problem`
    # The blocks' labels are a static part of the pytree, so that no transformation loses them.
    _labels: Any = None
    # jaxcd's own programs need none, and must not compile again for new ones.
    _hides_labels = False
    # The goods' labels are no part of it, since they are often times, which differ in each call.
    _goods: Any = None  # A problem's blocks note them.
    _has_named_goods = False
    _is_rebuilt = False  # from the leaves of its pytree
    _aligned_with: "Callable[[Axis | None], Blocks] | None" = None  # See `labelled_blocks`.

    @with_standard_settings
    def __init__(
        self,
        cost: Callable[..., Any],
        params: PyTree = None,
        *,
        lipschitz: Any = None,
        convexity: Any = None,
        lower: Any = None,
        upper: Any = None,
        weight: Any = None,
        penalty: Any = None,
    ) -> None:
        if not callable(cost):
            raise TypeError(f"cost must be a function, got {type(cost).__name__}.")
        values = with_tables_as_dicts(params), lipschitz, convexity, weight, lower, upper, penalty
        read = functools.partial(_read_blocks, cost)
        vars(self).update(vars(labelled_blocks(read, dict(zip(FIELDS, values, strict=True)))))

    @property
    def count(self) -> int:
        """The number of blocks."""
        return 1 if self.params is None else jax.tree.leaves(self.params)[0].shape[0]

    def __repr__(self) -> str:
        given = [name for name in FIELDS if getattr(self, name) is not None]
        return f"Blocks({', '.join([name_of(self.cost), *given])})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in FIELDS]
        labels = Labels((self._labels,), lost_goods=self._has_named_goods)
        labels = Labels((None,)) if self._hides_labels else labels
        if self._traced is None:
            return children, (_ByIdentity(self.cost), False, labels)
        cost, repeated = self._traced
        closure = jax.tree_util.GetAttrKey("cost"), cost.closure
        return [*children, closure], (cost.code, repeated, labels)

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Blocks":
        blocks = object.__new__(cls)
        code, repeated, labels = fixed
        vars(blocks).update(zip(FIELDS, children, strict=False), _is_rebuilt=True)
        (blocks._labels,) = labels.blocks
        blocks._has_named_goods = labels.lost_goods
        if isinstance(code, _ByIdentity):
            blocks.cost = code.function
        else:
            cost = Captured(children[-1], code)
            # `jit` may hand back the function of an earlier problem with the same code.
            blocks.cost = cost if cost.closure else cost.function or cost
            blocks._traced = TracedCost(cost, repeated)
        return blocks


class TracedCost(NamedTuple):
    cost: Captured
    repeated: bool  # the family before has the same function, and so the same closure


class _ByIdentity:
    """A cost as a cache key. Callable objects that hold arrays often cannot be hashed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        try:
            hash(function)
            self._key: Any = function
        except TypeError:
            self._key = id(function)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self._key == other._key


def cost_of(blocks: Blocks) -> Captured:
    assert blocks._traced is not None, "only the blocks of a Problem have been traced"
    return blocks._traced.cost


def shares_its_cost(blocks: Blocks, before: Blocks) -> bool:
    mine = cost_of(blocks)
    theirs = cost_of(before)
    repeated = blocks._traced is not None and blocks._traced.repeated
    return mine.code == theirs.code and (repeated or not mine.closure)


def labelled_blocks(make: Callable[..., Blocks], arguments: dict[str, Any]) -> Blocks:
    """Return `make(**arguments)`, for arguments that are aligned and have lost their labels.

    Only a problem knows the goods. So if any labels may be theirs, the blocks keep the arguments,
    and the problem has them made again.
    """
    if not isinstance(arguments.get("penalty"), Penalty | None):
        raise TypeError(
            f"penalty must come from jaxcd.penalties, such as penalties.l1(0.1); got "
            f"{arguments['penalty']!r:.80}. A smooth term belongs in the cost."
        )
    arguments = {
        name: map_columns(lambda _, v: as_labelled(v), value) for name, value in arguments.items()
    }
    blocks = _made_in_order(make, arguments, Axis(quiet=True))
    undecided = any(
        len(axes_of(leaf)) > (name not in LIMITS)
        or (isinstance(leaf, Penalty) and leaf.is_labelled)
        for name, value in arguments.items()
        for leaf in columns_of(value)
    )
    if undecided:
        blocks._aligned_with = functools.partial(_made_in_order, make, arguments)
    return blocks


def _made_in_order(
    make: Callable[..., Blocks], arguments: dict[str, Any], goods: Axis | None
) -> Blocks:
    listed = [(name, leaf) for name, value in arguments.items() for leaf in columns_of(value)]
    surely_blocks = (leaf for name, leaf in listed if len(axes_of(leaf)) > (name in LIMITS))
    # The other axes of params need not be goods, but labels that they share must still agree.
    blocks = Axis(first_labels(surely_blocks))
    inner = goods or Axis(quiet=True)

    def in_order(name: str, value: Any) -> Any:
        if isinstance(value, Penalty):
            return value.aligned(blocks, goods)
        if name in LIMITS:
            return aligned_to_broadcast(value, name, blocks, goods)
        return map_columns(
            lambda path, leaf: aligned(leaf, name + path, blocks, inner, inner, sure_axes=1), value
        )

    made = make(**{name: in_order(name, value) for name, value in arguments.items()})
    made._labels = blocks.labels
    made._has_named_goods = inner.labels is not None and not are_positions(inner.labels)
    return made


def _read_blocks(
    cost: Callable[..., Any], params: PyTree, penalty: Penalty | None, **arrays: Any
) -> Blocks:
    blocks = object.__new__(Blocks)
    where = f"Blocks({name_of(cost)})"
    blocks.cost = cost
    blocks.params = as_params(params, cost, where)
    blocks.penalty = penalty
    for name, value in arrays.items():
        read = as_limit if name in LIMITS else as_numbers
        setattr(blocks, name, None if value is None else read(name, value))
    _check_shapes(blocks)
    check_numbers(blocks, where)
    return blocks


def name_of(cost: Callable[..., Any]) -> str:
    return getattr(cost, "__name__", type(cost).__name__).lstrip("_")


def has_limits(blocks: Blocks) -> bool:
    return blocks.lower is not None or blocks.upper is not None


def named_params(blocks: Blocks) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(blocks.params)
    return {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def _check_shapes(blocks: Blocks) -> None:
    shapes = {name: leaf.shape for name, leaf in named_params(blocks).items()}
    rows = {shape[:1] for shape in shapes.values()}
    if blocks.params is not None and (len(rows) != 1 or rows <= {(), (0,)}):
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"Every leaf of params needs the same leading axis, with a row for each block, but "
            f"{listed or 'params is empty'}. Put values that all blocks share inside the cost."
        )
    for name in CONSTANTS:
        value = getattr(blocks, name)
        if value is not None and value.shape not in ((), (1,), (blocks.count,)):
            hint = " Did you forget params?" if blocks.params is None else ""
            raise ValueError(
                f"{name} has shape {value.shape}, but there are {blocks.count} blocks: give a "
                f"scalar or one value a block.{hint}"
            )


def check_numbers(blocks: Blocks, where: str) -> None:
    """Raise for bad values. Traced ones are left to `FlatProblem.status`."""
    fields = named_params(blocks) | {name: getattr(blocks, name) for name in _ARRAYS}
    known = {k: np.asarray(v) for k, v in fields.items() if v is not None and not is_traced(v)}

    def refuse(mask: Any, cause: str) -> None:
        if (row := first_where(mask)) is not None:
            raise ValueError(f"{where}, block {row}: {cause}")

    for name, value in known.items():
        refuse(np.isnan(value), f"{name} is NaN. Replace or drop the missing value.")
        if name in CONSTANTS:
            refuse(np.isinf(value), f"{name} is infinite. Give a finite value, or omit it.")
        if name in ("lipschitz", "convexity"):
            refuse(value < 0, f"{name} is negative. To maximize, negate the cost, not {name}.")
    if blocks.penalty is not None:
        check_penalty(blocks.penalty, where)
    elif "lipschitz" in known and not has_limits(blocks):
        refuse(
            known["lipschitz"] == 0,
            "lipschitz is 0, but must be positive for a block with no limits. "
            "Give a linear cost its lower and upper limits, or omit lipschitz.",
        )
    if "lipschitz" in known and "convexity" in known:
        refuse(
            known["convexity"] > known["lipschitz"] * (1 + 1e-6),
            "convexity exceeds lipschitz, but it is the lower bound on the same curvature.",
        )
    lower = known.get("lower", -np.inf)
    upper = known.get("upper", np.inf)
    try:
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    except ValueError:
        shapes = f"lower has shape {np.shape(lower)} and upper {np.shape(upper)}"
        raise ValueError(f"{where}: {shapes}, which do not broadcast together.") from None
    refuse(crossed, "lower > upper, so no value is allowed. Were the limits swapped?")


def _is_family(node: object) -> bool:
    return isinstance(node, Blocks) or callable(node)


def families_of(blocks: PyTree) -> list[tuple[str, Any]]:
    """Return the leaves of `blocks` in tree order, each with the name that errors give it."""
    leaves = jax.tree.leaves_with_path(blocks, is_leaf=_is_family)
    return [(f"blocks{jax.tree_util.keystr(path)}", leaf) for path, leaf in leaves]


def structure_of(blocks: PyTree) -> PyTreeDef:
    return jax.tree.structure(blocks, is_leaf=_is_family)
