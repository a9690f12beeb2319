"""The state of a pair method as one vector z, and its update as a function of a few entries."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcd._arrays.indexing import take_tree
from jaxcd._compat.programs import dependencies
from jaxcd._execution.block_rule import BlockRule, at_edge
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block, BlockTable
from jaxcd._sampling.ticks import Tick
from jaxcd._trees import u32


class StateVector:
    """z holds x, and then each array of the memory that both depends on x and acts on it.

    Other arrays that act on x are *data*, such as a step size for each edge. The rest, such as a
    running average for a metric, plays no part. A `pair` here is the triple (i, j, edge).
    """

    def __init__(self, rule: BlockRule, flat: FlatProblem, x: Array) -> None:
        self._rule = rule
        self._flat = flat
        self._table = BlockTable.unpacked(flat)
        self._arrays, self._structure = jax.tree.flatten(rule.begin(flat, x))
        pair = jnp.array([0, 1, 0], u32)
        touched = self._touched(self._arrays, pair)
        acts_on = dependencies(lambda arrays: self._updated(arrays, pair, pair[0]), touched)
        acts_on |= np.eye(len(acts_on), dtype=bool)
        for middle in range(len(acts_on)):  # This is Warshall's transitive closure.
            acts_on |= np.outer(acts_on[:, middle], acts_on[middle])
        (from_start,) = dependencies(lambda only: self._begun(*only), [x])
        follows_x = acts_on[from_start].any(0)
        self._in_z = acts_on[:, 0] & follows_x
        self._is_data = acts_on[:, 0] & ~follows_x
        self.first = self._joined(self._arrays)

    @property
    def holds_only_floats(self) -> bool:
        held = itertools.compress(self._arrays, self._in_z)
        return all(jnp.issubdtype(array.dtype, jnp.floating) for array in held)

    def start(self, x: Array) -> Array:
        """Return z at the start of a run from x."""
        return self._joined(self._begun(x))

    def places(self, pair: Array) -> Array:
        """Return the entries of z that a step touches. Those of x_i and x_j come first."""
        integers = [jnp.zeros(array.shape, jnp.int32) for array in self._arrays]
        numbers = self._with(integers, jnp.arange(len(self.first), dtype=jnp.int32))
        return self._joined(self._touched(numbers, pair))

    def stepped(self, entries: Array, pair: Array, step: Array) -> tuple[Array, Array]:
        """Return the touched entries after a step, and whether it left the data as they were."""
        before = self._with(self._touched(self._arrays, pair), entries)
        after = self._updated(before, pair, step)
        data = itertools.compress(zip(before, after, strict=True), self._is_data)
        return self._joined(after), jnp.array([(old == new).all() for old, new in data], bool).all()

    def _begun(self, x: Array) -> list[Array]:
        return jax.tree.leaves(self._rule.begin(self._flat, x))

    def _joined(self, arrays: list[Array]) -> Array:
        return ravel_pytree(list(itertools.compress(arrays, self._in_z)))[0]

    def _with(self, arrays: list[Array], entries: Array) -> list[Array]:
        """Return the arrays, with those that z holds made from these entries."""
        _, unravel = ravel_pytree(list(itertools.compress(arrays, self._in_z)))
        new = iter(unravel(entries))
        return [next(new) if held else old for old, held in zip(arrays, self._in_z, strict=True)]

    def _touched(self, arrays: list[Array], pair: Array) -> list[Array]:
        """Return the part of each array that a step reads."""
        rows, shared = jax.tree.unflatten(self._structure, arrays)
        return jax.tree.leaves((take_tree(rows, pair[:2]), at_edge(shared, pair[2])))

    def _updated(self, touched: list[Array], pair: Array, step: Array) -> list[Array]:
        rows, shared = jax.tree.unflatten(self._structure, touched)
        blocks = tuple(Block(self._table, index, branch=False) for index in pair[:2])
        rule = self._rule.at(Tick(None, step if "step" in self._rule.asks_for else None))
        rows, shared = rule.update(blocks, (take_tree(rows, 0), take_tree(rows, 1)), shared)
        return jax.tree.leaves((jax.tree.map(lambda *both: jnp.stack(both), *rows), shared))
