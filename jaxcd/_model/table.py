"""Looking up a few blocks by index in O(1), whichever families they belong to."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.indexing import take, take_tree
from jaxcd._compat import control
from jaxcd._model.family import FEW_FAMILIES, Ends, Family, in_block_order
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.limits import Limits
from jaxcd._trees import PyTree, select, static, struct, u32

_LONGEST_PACKED_ROW = 16  # A longer row of params fills cache lines of its own.
_SHORT_VECTOR = 4


@struct
class BlockTable:
    """A problem with each block's scalars packed in one row, which is one cache line to fetch."""

    flat: FlatProblem
    packed: Array
    places: Array | None  # each block's row in its family, if that is not plain from its index
    columns: tuple[str, ...] = static()  # The params follow these.
    has_params: bool = static(default=True)  # If not, they are read where the families hold them.

    @classmethod
    def of(cls, flat: FlatProblem) -> "BlockTable":
        dtype = flat.dtype
        families = flat.families
        named = {name: v for name, v in _fields_of(flat).items() if v is not None and v.ndim == 1}
        if len(families) > 1:
            named["family"] = _family_numbers(families).astype(dtype)
        own = [
            [leaf.reshape(f.count, -1) for leaf in jax.tree.leaves(f.params) if _packs(flat, leaf)]
            for f in families
        ]
        width = max(sum(part.shape[1] for part in parts) for parts in own)

        def padded(family: Family, parts: list[Array]) -> Array:
            spare = jnp.zeros((family.count, width - sum(part.shape[1] for part in parts)), dtype)
            return jnp.concatenate([*parts, spare], 1)

        params = in_block_order(families, jnp.concatenate(list(map(padded, families, own))))
        packed = jnp.column_stack([*named.values(), params])
        # A row of whole vectors is read by fewer instructions, and from one cache line.
        spare = _SHORT_VECTOR * math.ceil(max(packed.shape[1], 1) / _SHORT_VECTOR) - packed.shape[1]
        return cls(flat, jnp.pad(packed, ((0, 0), (0, spare))), _places_of(families), tuple(named))

    @classmethod
    def unpacked(cls, flat: FlatProblem) -> "BlockTable":
        """Return a table that copies nothing, for a caller that makes it anew for each lookup."""
        numbers = _family_numbers(flat.families)[:, None]
        return cls(flat, numbers, _places_of(flat.families), ("family",), has_params=False)

    def fields(self, index: Array) -> dict[str, Any]:
        row = take(self.packed, index)
        return {
            name: row[..., self.columns.index(name)]
            if name in self.columns
            else take_tree(whole, index)
            for name, whole in _fields_of(self.flat).items()
        }

    def kinks(self, index: Array) -> Kinks | None:
        return take_tree(self.flat.kinks, index)

    def family_number(self, index: Array) -> Array:
        return take(self.packed, index)[..., self.columns.index("family")].astype(jnp.int32)

    def params(self, number: int, index: Array) -> PyTree:
        """Return the block's params if it is of this family, and else anything of their shapes."""
        family = self.flat.families[number]
        first = u32(family.spans[0].start)
        place = index - first if self.places is None else take(self.places, index)
        packed = take(self.packed, index)
        ends = [len(self.columns)]

        def row(leaf: Array) -> Array:
            if not (self.has_params and _packs(self.flat, leaf)):
                return take(leaf, place)
            ends.append(ends[-1] + math.prod(leaf.shape[1:]))
            return packed[ends[-2] : ends[-1]].reshape(leaf.shape[1:])

        return jax.tree.map(row, family.params)


def _fields_of(flat: FlatProblem) -> dict[str, Array | None]:
    lower, upper = flat.limits.ends or (None, None)
    weight = flat.constraint.weight
    return {"lipschitz": flat.lipschitz, "weight": weight, "lower": lower, "upper": upper}


def _family_numbers(families: tuple[Family, ...]) -> Array:
    """Return the number of each block's family."""
    numbers = [jnp.full(family.count, number, jnp.int32) for number, family in enumerate(families)]
    return in_block_order(families, jnp.concatenate(numbers))


def _places_of(families: tuple[Family, ...]) -> Array | None:
    """Return each block's row in the params of its family, unless its index tells that."""
    if all(len(family.spans) == 1 for family in families):
        return None
    places = [jnp.arange(family.count, dtype=u32) for family in families]
    return in_block_order(families, jnp.concatenate(places))


def _packs(flat: FlatProblem, leaf: Array) -> bool:
    """A row with an axis of goods stays whole, so that it is read as one vector."""
    row = leaf.shape[1:]
    has_goods = bool(flat.layout.shape) and flat.layout.shape[0] in row
    short = 0 < math.prod(row) <= _LONGEST_PACKED_ROW
    return jnp.issubdtype(leaf.dtype, jnp.floating) and short and not has_goods


class Block:
    """A drawn block, or a stack of them, as an update sees it.

    Attributes:
        index: The block's index in tree order.
        lipschitz: L_i, or None if the problem does not give it for every block.
        weight: c_i, or None if the problem has no weights.
        lower: The lower limit, or None if the problem has no limits.
        upper: The upper limit, likewise.
        kinks: The penalty, with its `knots` and `slopes`, or None if the problem has none.
    """

    index: Array
    lipschitz: Any
    weight: Any
    lower: Any
    upper: Any

    def __init__(self, table: BlockTable, index: Array, branch: bool = True) -> None:
        self._table = table
        self.index = index
        self._branch = branch
        vars(self).update(table.fields(index))

    @property
    def limits(self) -> Limits:
        if self.lower is None:
            flat = self._table.flat
            return Limits.none((*self.index.shape, *flat.layout.shape), flat.dtype)
        return Limits.between(self.lower, self.upper)

    @property
    def is_plain(self) -> bool:
        """Whether the problem is as in the paper, with no weights, limits or penalties."""
        return self.weight is None and self.lower is None and self._table.flat.kinks is None

    @property
    def kinks(self) -> Kinks | None:
        return self._table.kinks(self.index)

    @property
    def has_many_costs(self) -> bool:
        """Whether each evaluation brings a copy of many costs into the program."""
        return self._branch and len(self._table.flat.families) > FEW_FAMILIES

    @property
    def coefficient(self) -> Any:
        """c_i, or the plain number 1 in a problem with no weights."""
        return 1 if self.weight is None else self.weight

    def value(self, x: Array) -> Array:
        """Return the block's cost at x, without its penalty."""
        return self._evaluate(Family.cost, x)

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the block's cost at x."""
        return self._evaluate(Family.gradient, x)

    def _evaluate(self, function: Callable[..., Array], x: Array) -> Array:
        table = self._table
        ends = self.limits.ends
        x = jnp.asarray(x, table.flat.dtype)
        if self.index.ndim == 0:
            return _evaluate(table, function, (self.index, x, ends), self._branch)
        if self.has_many_costs:
            return lax.map(lambda one: _evaluate(table, function, one, True), (self.index, x, ends))
        return jax.vmap(lambda one: _evaluate(table, function, one, False))((self.index, x, ends))


def gradients(blocks: tuple[Block, ...], x: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the gradients of the drawn blocks.

    With many costs a pair is taken in a loop, to compile one copy.
    """
    if len(blocks) == 1 or not blocks[0].has_many_costs:
        return tuple(block.gradient(part) for block, part in zip(blocks, x, strict=True))
    both = Block(blocks[0]._table, jnp.stack([block.index for block in blocks]), branch=True)
    return tuple(both.gradient(jnp.stack(x)))


def _evaluate(
    table: BlockTable, function: Callable[..., Array], at: tuple[Array, Array, Ends], branch: bool
) -> Array:
    families = table.flat.families
    index, x, ends = at
    if len(families) == 1:
        return function(families[0], x, ends, table.params(0, index))
    number = table.family_number(index)
    if branch:
        cases = [
            lambda k=k, f=f: function(f, x, ends, table.params(k, index))
            for k, f in enumerate(families)
        ]
        return control.switch(number, cases)

    def masked(position: int, family: Family) -> Array:
        # The other families' costs see a block of their own, within its limits.
        mine = number == position
        first = take_tree(table.flat.limits.ends, family.spans[0].start)
        stand_in = x if first is None else jnp.clip(x, *first), first, take_tree(family.params, 0)
        return function(family, *select(mine, (x, ends, table.params(position, index)), stand_in))

    return lax.select_n(number, *(masked(*pair) for pair in enumerate(families)))
