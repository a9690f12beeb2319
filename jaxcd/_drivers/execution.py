"""Running a job: in one piece inside the caller's program, or in short calls from the host."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays import PyTree, is_traced, u32
from jaxcd._loops.dispatch import Workload
from jaxcd._loops.placement import Placement
from jaxcd._loops.tile import Job, Results, Task, state_shapes
from jaxcd._methods.method import Method
from jaxcd._model.problem import Problem, layout_of
from jaxcd._xla.native import in_turn
from jaxcd._xla.programs import traced, under_transformation


def must_trace(inputs: PyTree, problem: Problem, method: Method) -> bool:
    """Whether an input is traced, or the method closes over a value that is."""
    if is_traced(inputs) or not under_transformation():
        return is_traced(inputs)

    def one_step() -> Any:
        x0 = jax.tree.map(jnp.zeros_like, layout_of(problem).abstract())
        return method.step(problem, method.init(problem, jax.random.key(0), x0))

    return is_traced(traced(one_step)[1])


def run_in_one_piece(job: Job, key: Array, units: Any, workload: Workload) -> Results:
    """The results with a row a unit, as part of the caller's program."""
    placement, legs, count = workload.placement, workload.legs, 1 if units is None else len(units)
    groups = -(-count // (placement.size * (job.lanes or 1)))
    arranged = None if units is None else placement.arrange(units, groups, job.lane_shape)
    task = Task(arranged, u32(groups), legs, u32(0), u32(len(legs)), np.False_)
    args = (placement, job, key, task)
    results = _whole(*args) if job.stepper.schedule.side_by_side else in_turn(_whole, *args)
    results = placement.by_unit(results, groups, job.lane_shape)
    return jax.tree.map(lambda rows: rows[:count], results)


@jax.jit
def _whole(placement: Placement, job: Job, key: Array, task: Task) -> Results:
    # XLA would otherwise specialize the loops to these constants, at a cost in compile time.
    task = lax.optimization_barrier(task)
    blank = placement.blank_state(state_shapes(job, key, task), jnp)
    return placement.run_tile(job, key, task, blank)[0]


def refusing_derivatives(results: Results, reason: str) -> Results:
    """The same results, with a clear error in place of a meaningless derivative."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(reason)

    identity = jax.custom_jvp(lambda results: results)
    identity.defjvp(refuse)
    return identity(results)


@contextlib.contextmanager
def progress_bar(shown: bool, units: int, steps: int) -> Iterator[Callable[[float], Any]]:
    """Yield a function to call with the units' worth of work done. Each has `steps` steps."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=units * steps, unit="step", unit_scale=True) as bar:
        yield lambda done: bar.update(min(int(done * steps), bar.total - bar.n))
        bar.update(bar.total - bar.n)
