"""Looking up a few blocks by index in O(1), whichever families they belong to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays.indexing import take, take_cell, take_tree
from jaxcd._compat import control
from jaxcd._model.family import FEW_FAMILIES, Ends, Family, in_block_order
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.limits import Limits
from jaxcd._trees import PyTree, select, static, struct, u32


@struct
class BlockTable:
    """A problem with each block's scalars packed in one row, which is one cache line to fetch."""

    flat: FlatProblem
    packed: Array
    places: Array | None  # each block's row in its family, if that is not plain from its index
    columns: tuple[str, ...] = static()  # the params follow these

    @classmethod
    def of(cls, flat: FlatProblem) -> "BlockTable":
        dtype = flat.dtype
        named = {name: v for name, v in _fields(flat).items() if v is not None and v.ndim == 1}
        places, counts = None, [family.count for family in flat.families]
        if len(counts) > 1:
            numbers = [jnp.full(count, number, dtype) for number, count in enumerate(counts)]
            named["family"] = in_block_order(flat.families, jnp.concatenate(numbers))
        if any(len(family.spans) > 1 for family in flat.families):
            places = in_block_order(
                flat.families, jnp.concatenate([jnp.arange(n, dtype=u32) for n in counts])
            )
        scalars = [
            [leaf for leaf in jax.tree.leaves(f.params) if _packs(leaf)] for f in flat.families
        ]
        slots = [
            jnp.concatenate(
                [
                    leaves[slot] if slot < len(leaves) else jnp.zeros(f.count, dtype)
                    for f, leaves in zip(flat.families, scalars, strict=True)
                ]
            )
            for slot in range(max(map(len, scalars)))
        ]
        columns = [*named.values(), *in_block_order(flat.families, slots)] or [
            jnp.zeros(flat.num_blocks, dtype)
        ]
        return cls(flat, jnp.stack(columns, axis=1), places, tuple(named))


def _fields(flat: FlatProblem) -> dict[str, Array | None]:
    lower, upper = flat.limits.ends or (None, None)
    return {
        "lipschitz": flat.lipschitz,
        "weight": flat.constraint.weight,
        "lower": lower,
        "upper": upper,
    }


def _packs(leaf: Array) -> bool:
    return leaf.ndim == 1 and jnp.issubdtype(leaf.dtype, jnp.floating)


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
        self._table, self.index, self._branch = table, index, branch
        for name, whole in _fields(table.flat).items():
            if name in table.columns:
                setattr(self, name, take_cell(table.packed, index, table.columns.index(name)))
            else:
                setattr(self, name, None if whole is None else take(whole, index))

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
        return take_tree(self._table.flat.kinks, self.index)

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
        table, ends = self._table, self.limits.ends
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
    families, (index, x, ends) = table.flat.families, at
    if len(families) == 1:
        return function(families[0], x, ends, _row(table, families[0], index))
    number = take_cell(table.packed, index, table.columns.index("family")).astype(jnp.int32)
    if branch:
        cases = [lambda f=f: function(f, x, ends, _row(table, f, index)) for f in families]
        return control.switch(number, cases)

    def masked(position: int, family: Family) -> Array:
        # The other families' costs see a block of their own, within its limits.
        mine, first = number == position, take_tree(table.flat.limits.ends, family.spans[0].start)
        stand_in = x if first is None else jnp.clip(x, *first), first, take_tree(family.params, 0)
        return function(family, *select(mine, (x, ends, _row(table, family, index)), stand_in))

    return lax.select_n(number, *(masked(*pair) for pair in enumerate(families)))


def _row(table: BlockTable, family: Family, index: Array) -> PyTree:
    slots = iter(range(len(table.columns), table.packed.shape[1]))
    local = (
        index - u32(family.spans[0].start) if table.places is None else take(table.places, index)
    )
    return jax.tree.map(
        lambda leaf: (
            take_cell(table.packed, index, next(slots)) if _packs(leaf) else take(leaf, local)
        ),
        family.params,
    )
