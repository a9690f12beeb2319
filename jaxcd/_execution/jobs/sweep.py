"""A batch from `vmap` whose elements all make the same draws, as one run with wide rows.

That is so in a sweep over totals, params, starts or a method's numbers, with one key. Here the
batch is the last axis of every array that varies. A step then draws once, and reads and writes one
vector for each block, as it would for a block of many goods.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.indexing import take, take_tree
from jaxcd._arrays.loops import element_by_element
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.block_rule import Updated
from jaxcd._execution.intervals import State
from jaxcd._execution.jobs.job import Begun, Job, Results
from jaxcd._execution.schedule import Schedule
from jaxcd._execution.steppers.block import BlockStepper, Runs
from jaxcd._execution.steppers.stepper import Stepper
from jaxcd._model.family import FEW_FAMILIES
from jaxcd._model.flat import FlatProblem
from jaxcd._model.kinks import Kinks
from jaxcd._model.table import Block, family_numbers, family_places, fields_of
from jaxcd._sampling.draws import Drawn, Draws
from jaxcd._sampling.ticks import tick_of
from jaxcd._trees import PyTree, even_share, static, struct, u32

T = TypeVar("T")
_NARROWEST = 4  # Fewer elements fill less of a vector register than the lanes of one study do.
# The elements that advance together: enough to hide a step's scalar work, while x fits in a cache.
_WIDEST, _STATE_BYTES = 64, 2**26
_STATE_AXES = Runs(rows=-1, shared=-1, stream=None, misdrawn=None, phase=None)  # type: ignore[arg-type]


def sweep(
    run: Callable[[Job, Schedule], Results], job: Job, batched: Any, schedule: Schedule
) -> Results | None:
    """Return the results with a leading axis for the batch, or None if elements must go in turn.

    `batched` is like the job, and says which of its arrays have that axis.
    """
    stepper, flags = job.stepper, jax.tree.leaves(batched)
    leaves, structure = jax.tree.flatten(job)
    rows = list(itertools.compress(leaves, flags))
    if (
        not isinstance(stepper, BlockStepper)
        or job.loop is not stepper
        or len(rows[0]) < _NARROWEST
    ):
        return None
    one = shapes_of(
        lambda job: jax.tree.map(lambda a, flag: a[0] if flag else a, job, batched), job
    ).stepper
    flat, size = one.flat, len(rows[0])
    # A step that searches would wait for the slowest element, and a stack is no single row.
    is_simple = not one.rule.searches(flat) and len(shapes_of(_first_draw, one.draws)) == 2
    if (
        any(jax.tree.leaves(batched.stepper.draws))
        or not is_simple
        or len(flat.families) > FEW_FAMILIES
    ):
        return None
    fit = _STATE_BYTES // (math.prod(flat.shape) * flat.dtype.itemsize)
    width, alone = even_share(size, max(1, min(_WIDEST, fit))), Schedule(chunk=schedule.chunk)

    def some_elements(own: list[Array]) -> Results:
        values = (jnp.moveaxis(rows, 0, -1) for rows in own)
        each = [next(values) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        wide = _Sweep(_Elements(each, structure, tuple(flags), width), alone)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), run(wide, alone))

    def all_elements() -> Results:
        numbers = np.minimum(np.arange(width * -(-size // width)), size - 1).reshape(-1, width)
        results = lax.map(some_elements, take_tree(rows, numbers))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:size], results)

    return element_by_element(all_elements)


def _first_draw(draws: Draws) -> Drawn:
    return draws.draw(draws.stream(jax.random.key(0)), jnp.asarray(1, u32))


@struct
class _Elements:
    """The leaves of a job, of which some have a last axis of elements."""

    leaves: list[Array]
    structure: Any = static()
    batched: tuple[bool, ...] = static()
    width: int = static()

    @property
    def together(self) -> Any:
        """The job with those axes. Only its arrays can be used."""
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def flags(self) -> Any:
        return jax.tree.unflatten(self.structure, self.batched)

    def map(
        self, function: Callable[..., T], axes: tuple[Any, ...], out_axes: Any, *args: Any
    ) -> T:
        """Apply `function(job, *args)` to each element."""

        def one(leaves: list[Array], *args: Any) -> T:
            return function(jax.tree.unflatten(self.structure, leaves).on(Schedule()), *args)

        own = [-1 if flag else None for flag in self.batched]
        return jax.vmap(one, (own, *axes), out_axes, axis_size=self.width)(self.leaves, *args)


@struct
class _Sweep(Job):
    elements: _Elements
    schedule: Schedule = static()

    @property
    def stepper(self) -> Stepper:  # type: ignore[override]
        own = self.elements.together.stepper
        return _WideStepper(own.rule, own.table, own.draws, self.schedule, self.elements)

    def on(self, schedule: Schedule) -> "_Sweep":
        return dataclasses.replace(self, schedule=schedule)

    def launch(self, key: Array, unit: Array | None) -> PyTree:
        return self.elements.together.launch(key, unit)

    def begin(self, launch: PyTree) -> Begun:
        return self.elements.map(lambda job: job.begin(launch), (), Begun(_STATE_AXES, -1, -1))

    def record(self, state: State) -> PyTree:
        return self.elements.map(lambda job, state: job.record(state), (_STATE_AXES,), -1, state)

    def end(self, scales: PyTree, state: State) -> PyTree:
        return self.elements.map(lambda job, *a: job.end(*a), (-1, _STATE_AXES), -1, scales, state)


@struct
class _WideStepper(BlockStepper):
    elements: _Elements

    def _update(
        self, drawn: Drawn, rows: tuple[PyTree, ...], shared: PyTree, branch: bool
    ) -> Updated:
        # The rows are fetched first, because under `vmap` that would transpose whole arrays.
        families, flags = self.flat.families, self.elements.flags.stepper.flat
        fetched = [_fetch(self.flat, index, family_places(families)) for index in drawn]
        axes = jax.tree.map(lambda flag: -1 if flag else None, _per_block(flags))
        numbers = family_numbers(families)

        def update(job: Any, fetched: Any, rows: tuple[PyTree, ...], shared: PyTree) -> Updated:
            each = zip(drawn, fetched, strict=True)
            blocks = tuple(
                Block(_OneBlock(job.stepper.flat, take(numbers, i), *own), i) for i, own in each
            )
            return job.stepper.rule.at(tick_of(drawn)).update(blocks, rows, shared)

        return self.elements.map(update, ([axes] * len(drawn), -1, -1), -1, fetched, rows, shared)

    def _refreshed(self, runs: Runs) -> Runs:
        return self.elements.map(
            lambda job, runs: job.stepper._refreshed(runs), (_STATE_AXES,), _STATE_AXES, runs
        )


def _per_block(flat: FlatProblem) -> tuple[Any, ...]:
    return fields_of(flat), flat.kinks, [family.params for family in flat.families]


def _fetch(flat: FlatProblem, index: Array, places: Array) -> tuple[Any, ...]:
    fields, kinks, params = _per_block(flat)
    place = index if len(params) == 1 else take(places, index)
    return *take_tree((fields, kinks), index), take_tree(params, place)


class _OneBlock:
    """A `Lookup` that holds the numbers of the drawn block alone."""

    def __init__(
        self, flat: FlatProblem, number: Array, fields: Any, kinks: Any, params: Any
    ) -> None:
        self.flat, self._number = flat, number
        self._fields, self._kinks, self._params = fields, kinks, params

    def fields(self, index: Array) -> dict[str, Any]:
        return self._fields

    def kinks(self, index: Array) -> Kinks | None:
        return self._kinks

    def family_number(self, index: Array) -> Array:
        return self._number

    def params(self, number: int, index: Array) -> PyTree:
        return self._params[number]
