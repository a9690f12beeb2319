"""What `run` and `estimate` share: setting a study up, tracing it and judging each run."""

from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat.derivatives import differentiated_as
from jaxcd._compat.inspection.captured import Captured
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._execution.binding import bind
from jaxcd._execution.dispatch import run_in_one_piece
from jaxcd._execution.inputs import input_status, raise_for_input
from jaxcd._execution.job import Results
from jaxcd._execution.method import Method
from jaxcd._execution.reversible import run_reversibly
from jaxcd._kernel.runs import Batching, alone, refusal
from jaxcd._model.floor import floor_at_optimum, floor_of_way, noise_in_gap
from jaxcd._model.gap import GapReference
from jaxcd._model.margins import Margins, belong_to
from jaxcd._problem.problem import Problem, flat_of, layout_of, one_block
from jaxcd._problem.reading.points import read_point
from jaxcd._results.diagnosis import Symptoms, first_of, has_blown_up, has_risen, judge
from jaxcd._results.recording import Record
from jaxcd._results.solution import Solution
from jaxcd._solve.projection.feasible import start_of
from jaxcd._status import Status
from jaxcd._studies.identity import identify, identify_costs
from jaxcd._studies.plan import Plan
from jaxcd._studies.starts import Origin, OwnStarts, Recorder, SharedStart, Starts
from jaxcd._studies.study import Study
from jaxcd._trees import PyTree, is_traced


class Optimum(NamedTuple):
    x: PyTree
    price: Array
    prices: dict[str, Array]
    margins: Margins


class Inputs(NamedTuple):
    """A study's checked arguments."""

    problem: Problem
    method: Method
    key: Array
    start: PyTree | OwnStarts
    metrics: dict[str, Captured]
    optimum: Optimum | None


class Setup(NamedTuple):
    study: Study
    status: Array
    gap_floor: Any  # The part of the floor that is known at x*, or None without an optimum.
    identity: dict[str, Array]
    optimum_fits: Array


class Outcome(NamedTuple):
    """The records, statuses, last points and floors of a study, with a row for each run."""

    records: Record
    status: Any
    x: PyTree
    floor: Any


def as_optimum(problem: Problem, optimum: Solution) -> Optimum:
    if not isinstance(optimum, Solution):
        raise TypeError(
            f"optimum must be the Solution from solve(problem), got {type(optimum).__name__}. "
            "If you have only f*, pass it to the gap method of estimate's result."
        )
    x = read_point(layout_of(problem), optimum.x, "optimum.x")
    if not is_traced(optimum) and int(optimum.status) != Status.SUCCESS:
        raise ValueError(f"optimum did not converge, so gaps would be wrong. {optimum.message}")
    shapes = {
        name: jax.tree.leaves(replace(c, matrix=None))[0].shape
        for name, c in problem.constraints.items()
    }
    if jax.tree.map(jnp.shape, optimum.prices) != shapes:
        raise ValueError("optimum is of a problem with other constraints. Pass solve(problem).")
    return Optimum(x, optimum.price, optimum.prices, optimum._margins)


def set_up(
    inputs: Inputs, batching: Batching, *, keep_x: bool, as_built: Problem | None = None
) -> Setup:
    """One program serves both `estimate` and `expected_gap`.

    The study gets an identity if it is given the problem as the user built it.
    """
    setup = _set_up(inputs, identified=as_built is not None)
    return setup._replace(
        study=replace(setup.study.on(batching), keep_x=keep_x),
        identity={} if as_built is None else setup.identity | identify_costs(as_built),
    )


@jitted_for_one_pass
def _set_up(inputs: Inputs, *, identified: bool) -> Setup:
    batching = Batching(one_block(inputs.problem).dtype, on_cards=False)
    return alone(lambda: _setup_of(inputs, identified), batching)


def _setup_of(inputs: Inputs, identified: bool) -> Setup:
    problem, method, key, start, metrics, optimum = inputs
    flat = flat_of(problem)
    stepper, valid = bind(problem, method)
    own = isinstance(start, OwnStarts)
    projected = None
    if flat.has_rows and (start is None or own):
        projected = start_of(flat)
    if own:
        x = flat.layout.join(start.first_point(key))
    else:
        x = start_of(flat, start) if projected is None else projected
        valid &= start is None or flat.can_start_at(x)
    reference = None
    fits = jnp.asarray(True)
    if optimum is not None:
        best = flat.layout.join(optimum.x)
        price = flat.constraint.join_prices(optimum.price, optimum.prices)
        reference = GapReference.at(flat, best, price, x)
        fits = belong_to(optimum.margins, flat, best, price)
    recorder = Recorder(reference, metrics)
    starts: Starts = start if own else SharedStart(Origin.at(stepper, recorder, x))
    keeps_feasible = method._traits(problem).keeps_feasible
    memory = stepper.first_memory(stepper.prepare(x)) if metrics else None
    return Setup(
        Study(
            stepper,
            starts,
            recorder,
            False,
            method.monotone,
            keeps_feasible,
            own or stepper.is_random(x),
        ),
        input_status(flat, valid & fits, projected),
        None if reference is None else floor_at_optimum(flat, reference),
        identify(problem, method, key, start, metrics, memory) if identified else {},
        fits,
    )


def raise_for_setup(setup: Setup, inputs: Inputs) -> None:
    if not setup.optimum_fits:
        raise ValueError(
            "optimum is not the optimum of this problem, so gaps would be wrong. Pass "
            "solve(problem), for the same costs, limits and total."
        )
    x0 = None if isinstance(inputs.start, OwnStarts) else inputs.start
    raise_for_input(setup.status, inputs.problem, x0)


def trace_study(
    study: Study, key: Array, run_ids: np.ndarray | None, plan: Plan, method: Method
) -> Results:
    """Make the runs as part of the caller's program.

    Under `grad` and `jvp` a slower loop makes them.
    """

    def fast(study: Study, key: Array) -> Results:
        return run_in_one_piece(study, key, run_ids, plan.workload)

    def reversible(study: Study, key: Array) -> Results:
        if plan.batching.schedule == "kernel":
            raise refusal("derivatives")
        return run_reversibly(study, key, run_ids, plan.workload.intervals)

    return differentiated_as(reversible, fast, method._before_differentiating(study), key)


def trouble_among(reported: Array) -> Array:
    """A study runs for as long as it was asked to, so to stop moving is no trouble."""
    harmless = (reported == int(Status.STALLED)) | (reported == int(Status.MAX_STEPS))
    return first_of((~harmless, reported))


def outcome_of(setup: Setup, plan: Plan, results: Results) -> Outcome:
    """Give each run a status, and keep the records that were asked for."""
    xp: Any = jnp if is_traced(setup, results) else np
    records, endings = results
    values = records.value
    feasible = plan.is_only_drift(endings.roundings_lost)
    finite = xp.isfinite(values).all(1)
    rose = False
    if monotone := np.bool_(setup.study.monotone):
        rose = finite & has_risen(values[:, :-1], values[:, 1:], endings.noise[:, None]).any(1)
    symptoms = Symptoms(
        given=xp.asarray(setup.status),
        reported=trouble_among(endings.status),
        rose=rose,
        non_finite=~finite,
        infeasible=~feasible,
        diverged=~monotone & finite & has_blown_up(values[:, 0], values[:, -1], endings.noise),
    )
    floor = _floors(setup, results, feasible, xp)
    records = records._replace(drift_gap=None)
    if len(plan.recorded_stops) < len(plan.workload.intervals):
        records = jax.tree.map(lambda all: all[:, plan.recorded_stops], records)
    return Outcome(records, judge(symptoms), endings.x, floor)


def _floors(setup: Setup, results: Results, feasible: Any, xp: ModuleType) -> Any:
    """Return the floor of each run's gap."""
    records, endings = results
    if records.gap is None:
        # Without x* the drift's gap cannot be measured. It is of the second order in the rounding.
        return epsilon(endings.noise) * endings.noise
    earlier = xp.concatenate([records.gap[:, :1], records.gap[:, :-1]], 1)
    with np.errstate(all="ignore"):
        way = floor_of_way(records.gap, noise_in_gap(records.drift_gap, earlier), xp)
    # A run that has lost the total is off by more than rounding, and its status says so.
    floors = xp.asarray(setup.gap_floor) + feasible * way
    return floors if xp is np else jax.lax.stop_gradient(floors)
