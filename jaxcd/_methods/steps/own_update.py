"""The rule that calls a user's `update`, with the key, the step and the memory that it names."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._compat.inspection.afresh import afresh
from jaxcd._compat.inspection.arguments import named_by
from jaxcd._execution.block_rule import BlockRule, DrawnBlocks, Updated
from jaxcd._methods.memory import Memory, checked_start, checked_step
from jaxcd._methods.steps.models import given_models
from jaxcd._methods.steps.within_sum import use_slack
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.ticks import Tick
from jaxcd._trees import PyTree, static, struct


class Rows(NamedTuple):
    x: Array
    memory: PyTree


class Shared(NamedTuple):
    levels: Array | None
    memory: PyTree
    edges: PyTree


@struct
class OwnUpdate(BlockRule):
    method: Any
    bounds: tuple[Array, Array] | None  # of a range on the sum
    problem: Problem | None = None  # It is here only for a method with memory.
    tick: Tick | None = None
    is_for_stamp: bool = static(default=False)

    @property
    def asks_for(self) -> tuple[str, ...]:
        return named_by(self.method.update, Tick._fields, after=2)

    def at(self, tick: Tick | None) -> "OwnUpdate":
        return dataclasses.replace(self, tick=tick)

    def begin(self, flat: FlatProblem, x: Array) -> tuple[Rows, Shared]:
        memory = Memory()
        if self.problem is not None:
            graph = self.method._sampling()
            edges = len(graph.edges) if isinstance(graph, Graph) else None
            given = self._now(self.method.init_memory)(self.problem, x)
            memory = checked_start(given, len(x), edges, self._name)
        levels = None if self.bounds is None else flat.constraint.levels(x)
        return Rows(x, memory.blocks), Shared(levels, memory.shared, memory.edges)

    def iterate(self, rows: Rows, shared: Shared) -> Array:
        return rows.x

    def memory(self, rows: Rows, shared: Shared) -> Memory | None:
        return None if self.problem is None else Memory(rows.memory, shared.edges, shared.memory)

    def levels(self, shared: Shared) -> Array | None:
        return shared.levels

    def update(self, blocks: DrawnBlocks, rows: tuple[Rows, ...], shared: Shared) -> Updated:
        x = tuple(row.x for row in rows)
        levels = shared.levels
        if self.bounds is not None and levels is not None:
            x, levels = use_slack(given_models(blocks, x), levels, self.bounds)
        pair = None if rows[0].memory is None else tuple(row.memory for row in rows)
        x, memory = self._called(blocks, x, Memory(pair, shared.edges, shared.memory))
        new_rows = tuple(map(Rows, x, memory.blocks or (None, None)))
        return new_rows, Shared(levels, memory.shared, memory.edges)

    def _called(self, blocks: DrawnBlocks, x: Any, memory: Memory) -> tuple[Any, Memory]:
        named: dict[str, Any] = {} if self.tick is None else self.tick.as_arguments()
        update = self._now(self.method.update)
        if self.problem is None:
            new = update(blocks, x, **named)
        else:
            new, memory = checked_step(
                update(blocks, x, memory=memory, **named), memory, self._name
            )
        is_sequence = isinstance(new, list | tuple) or jnp.ndim(new)
        if (shapes := list(map(jnp.shape, new)) if is_sequence else new) != [x[0].shape] * 2:
            raise TypeError(
                f"{self._name}.update must return the two blocks' new x, each of shape "
                f"{x[0].shape}; got {shapes}."
            )
        return tuple(jnp.asarray(part, x[0].dtype) for part in new), memory

    def _now(self, function: Any) -> Any:
        """Return the function, reading today's globals. A stamp sees to that by itself."""
        return function if self.is_for_stamp else afresh(function)

    @property
    def _name(self) -> str:
        return type(self.method).__name__
