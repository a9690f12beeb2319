"""Looking at the draws of a run, and stepping on draws that the user gives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._compat.caches import jitted
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.devices.sharding import device_by_device
from jaxcd._execution.inputs import as_key, check_call, raise_for_input
from jaxcd._execution.method import Method
from jaxcd._methods.block_method import blocks_of_steps
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem
from jaxcd._problem.reading.numbers import as_count, as_numbers, first_where
from jaxcd._results.diagnosis import Symptoms, first_of, judge, warn_about
from jaxcd._sampling.draws import ListedDraws, is_not_a_pair
from jaxcd._status import Status
from jaxcd._studies.plan import Request, make_plan
from jaxcd._studies.setup import Inputs, set_up, trace_study
from jaxcd._trees import PyTree, is_traced, u32

_draws = jitted(blocks_of_steps)


@with_standard_settings
def sample_pairs(
    problem: Problem, key: Array, steps: int, *, method: Method = Pairwise(), x0: PyTree = None
) -> Array:
    """Return the pairs that `run` draws from this key: shape `(steps, 2)`, or `(steps, tau)`.

    Only greedy pairs depend on the start `x0`.

    Examples:
        >>> import jax, jaxcd
        >>> jaxcd.sample_pairs(jaxcd.datasets.ieee300(), jax.random.key(0), 5).shape
        (5, 2)
    """
    problem, method, x0 = check_call(problem, method, x0)
    if not method._traits(problem).is_local:
        raise TypeError(f"{type(method).__name__} draws no blocks, so there are no pairs to list.")
    steps = as_count("steps", steps, least=0)
    if steps * method.gradients_per_step(problem) >= 2**32:
        raise ValueError(f"steps is {steps}: that many draws would not fit in one array.")
    return _draws(method, problem, as_key(key), x0, steps=steps)


@device_by_device
def replay(problem: Problem, pairs: Any, *, x0: PyTree = None) -> PyTree:
    """Return the x after exactly these steps of `Pairwise`. Under a trace, bad input makes it NaN.

    `grad` and `jacfwd` pass through it.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 3, 1]), total=12)
        >>> jaxcd.replay(problem, [(0, 1)]).tolist()
        [6.0, 2.0, 4.0]
    """
    problem, _, x0 = check_call(problem, Pairwise(), x0)
    pairs = as_numbers("pairs", pairs)
    if pairs.size == 0:
        pairs = np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"pairs must have shape (steps, 2), got {pairs.shape}.")
    if not jnp.issubdtype(pairs.dtype, jnp.integer):
        raise TypeError(f"pairs must be integer block indices, got {pairs.dtype}.")
    if not is_traced(pairs):
        listed = np.asarray(pairs)
        if (
            step := first_where(is_not_a_pair(listed[:, 0], listed[:, 1], problem.num_blocks))
        ) is not None:
            raise ValueError(
                f"pairs[{step}] is {listed[step].tolist()}, but a pair must be two different "
                f"blocks in the range 0 to {problem.num_blocks - 1}."
            )
    x, status = _replay(problem, pairs, x0)
    if not is_traced(status):
        raise_for_input(status, problem, x0)
        warn_about(status)
    return x


@jitted
def _replay(problem: Problem, pairs: Array, x0: PyTree) -> tuple[PyTree, Array]:
    """Make a run whose draws are the given pairs."""
    method = Pairwise("uniform")
    key = jax.random.key(0)
    plan = make_plan(problem, method, Request(len(pairs), None, [], "auto", keep_x=True))
    setup = set_up(Inputs(problem, method, key, x0, {}, None), plan.batching, keep_x=True)
    draws = ListedDraws(jnp.concatenate([jnp.array([[0, 1]], u32), pairs.astype(u32)]))
    drawing: Any = setup.study.stepper
    stepper = dataclasses.replace(drawing, draws=draws)
    study = dataclasses.replace(setup.study, stepper=stepper, monotone=False)
    results = trace_study(study, key, None, plan, method)
    bad = is_not_a_pair(pairs[:, 0], pairs[:, 1], problem.num_blocks).any()
    given = first_of((bad, Status.INVALID_INPUT), (True, setup.status))
    x = jax.tree.map(lambda a: jnp.where(given == Status.SUCCESS, a[0], jnp.nan), results.endings.x)
    finite = jnp.isfinite(study.stepper.flat.layout.join(x)).all()
    return x, judge(Symptoms(given, non_finite=~finite))
