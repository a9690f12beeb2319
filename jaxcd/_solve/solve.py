"""The optimum and its price, with their derivatives."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._arrays.floats import default_tolerance
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.options import options_for
from jaxcd._execution.devices.sharding import device_by_device
from jaxcd._execution.dispatch import CALL_SECONDS, MAX_GROWTH
from jaxcd._execution.inputs import as_key, check_call, raise_for_input
from jaxcd._execution.method import Method
from jaxcd._kernel.runs import Batching, alone
from jaxcd._model.margins import Margins
from jaxcd._problem.blocks import families_of, named_params
from jaxcd._problem.infeasibility import raise_for_farkas_certificate
from jaxcd._problem.problem import Problem, flat_of, labels_of, layout_of, one_block
from jaxcd._problem.reading.numbers import as_count, first_where
from jaxcd._problem.reading.points import check_finite
from jaxcd._results.diagnosis import warn_about
from jaxcd._results.solution import Solution
from jaxcd._solve.derivatives.implicit import differentiable
from jaxcd._solve.loop import (
    Pause,
    Settings,
    search,
    shapes_of_pause,
)
from jaxcd._solve.masks import without_masked_entries
from jaxcd._solve.optimality.scales import allowed_shift
from jaxcd._solve.price_search import PriceSearch
from jaxcd._solve.second_looks import MAY_BE_UNBOUNDED, with_placement_checked, with_rays_probed
from jaxcd._solve.termination import termination_of
from jaxcd._status import Imprecision, Status
from jaxcd._trees import PyTree, is_traced, zeros_of

_DEFAULT_METHOD = PriceSearch()
_FIRST_CALL_WORK = 2**22  # in block gradients: most searches end within these, in one call


@device_by_device
def solve(
    problem: Problem,
    *,
    method: Method | None = None,
    key: Array | None = None,
    x0: PyTree = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Find the optimum and its price.

    `x`, `value` and all prices can be differentiated, in either mode, with respect to params,
    total, limits, weights, penalties, the constraints' matrices and bounds, and the arrays that
    the costs read. The derivatives are NaN where the solve did not converge.

    Args:
        problem: What to minimize.
        method: By default `PriceSearch()`, which needs no constants, no key and no tuning.
        key: A JAX random key, for methods that draw blocks.
        x0: A warm start. It is projected, so the solution for another total will do.
        tol: The residual to reach: by default 4e-11 in float64 and 2e-5 in float32.
        max_steps: When to give up. By default 300 steps of `PriceSearch`; for other methods,
            320,000 gradients a block or 2e9 in all.

    Examples:
        >>> import jaxcd
        >>> channels = jaxcd.costs.log_utility([1, 4, 6, 3])
        >>> solution = jaxcd.solve(jaxcd.Problem(channels, total=10))
        >>> [round(x, 3) for x in solution.x.tolist()], bool(solution.converged)
        ([5.0, 2.0, 0.0, 3.0], True)
    """
    method = _DEFAULT_METHOD if method is None else method
    problem, method, x0 = check_call(problem, method, x0)
    key = None if key is None else as_key(key)
    settings = _settings(problem, method, tol, max_steps)
    labels = labels_of(problem)
    problem = without_masked_entries(problem)
    inputs = (problem, method, key, x0, settings)
    if under_transformation() or is_traced(inputs):
        solution = _search_anywhere(*lax.stop_gradient(inputs))
    else:
        solution = _search_from_the_host(*inputs)
        if int(solution.status) in MAY_BE_UNBOUNDED:
            solution = with_rays_probed(problem, x0, solution)
        elif int(solution._imprecision) == Imprecision.UNCHECKED:
            solution = with_placement_checked(problem, x0, settings.tol, solution)
    if is_traced(inputs, solution):
        solution = _with_derivatives(problem, lax.stop_gradient(solution), settings.tol)
    elif (status := int(solution.status)) != Status.SUCCESS:
        if x0 is not None:
            check_finite(layout_of(problem), x0, "x0")
        if status == Status.INFEASIBLE and any(y.any() for y in solution.prices.values()):
            raise_for_farkas_certificate(solution.price, solution.prices, labels)
        raise_for_input(status, problem, None, labels)
        detail = _locate_non_finite(problem, solution) if status == Status.NON_FINITE else ""
        warn_about(status, detail, message=solution.message)
    return dataclasses.replace(solution, _labels=labels)


def _batching(problem: Problem, method: Method) -> Batching:
    """Under `vmap` a CPU takes the problems in turn, so that none waits for the slowest."""
    schedule = termination_of(method, problem).schedule
    return Batching(one_block(problem).dtype, schedule, on_cards=False)


def _options(problem: Problem, method: Method, *others: Any) -> dict[str, Any] | None:
    """Steps that no kernel takes are left to XLA, which must then optimize their loop."""
    has_long_loops = termination_of(method, problem).checks.steps_between > 1
    return None if has_long_loops else options_for(problem, method, *others)


@functools.partial(jitted, options=_options)
def _search(problem: Problem, method: Method, *others: Any) -> tuple[Solution, Any]:
    return alone(lambda: search(problem, method, *others), _batching(problem, method))


def _search_from_the_host(problem: Problem, method: Method, *others: Any) -> Solution:
    """A Newton search is short, and is one call. Any other is cut into calls of one program."""
    arguments: tuple[Any, ...] = problem, method, *others
    if termination_of(method, problem).checks.steps_between == 1:
        return _search(*arguments)[0]
    state, progress = zeros_of(shapes_of_pause(*arguments), np)
    steps = _FIRST_CALL_WORK / method.gradients_per_step(problem)
    resume = False
    counter = progress.steps.dtype
    while True:
        at_step = min(int(progress.steps) + math.ceil(steps), np.iinfo(counter).max)
        began = time.perf_counter()
        pause = Pause(np.bool_(resume), counter.type(at_step), state, progress)
        solution, (_, _, state, progress) = _search(*arguments, pause)
        if not progress.running:
            return solution
        steps *= np.clip(CALL_SECONDS / (time.perf_counter() - began), 1, MAX_GROWTH)
        resume = True


@jitted
def _search_anywhere(
    problem: Problem, method: Method, key: Array | None, x0: PyTree, settings: Settings
) -> Solution:
    def one_problem() -> Solution:
        found, _ = search(problem, method, key, x0, settings)
        checked = functools.partial(with_placement_checked, problem, x0, settings.tol)
        unchecked = found._imprecision == Imprecision.UNCHECKED
        return control.cond(unchecked, checked, lambda found: found, found)

    found = alone(one_problem, _batching(problem, method))
    return with_rays_probed(problem, x0, found)


def _settings(
    problem: Problem, method: Method, tol: float | None, max_steps: int | None
) -> Settings:
    termination = termination_of(method, problem)
    if tol is not None and not is_traced(tol) and not 0 < tol < 1:
        raise ValueError(f"tol is a relative residual and must be between 0 and 1, got {tol}.")
    aim = termination.aim(one_block(problem)) if tol is None else tol
    tol = default_tolerance(one_block(problem)) if tol is None else tol
    max_steps = termination.checks.max_steps if max_steps is None else max_steps
    counter = jax.dtypes.canonicalize_dtype(np.int64)
    if (max_steps := as_count("max_steps", max_steps, least=0)) > np.iinfo(counter).max:
        raise ValueError("max_steps must be below 2**31 with x64 off. Continue from solution.x.")

    def number(value: Any) -> Any:
        return (jnp if is_traced(value) else np).asarray(value, one_block(problem).dtype)

    return Settings(number(tol), number(aim), counter.type(max_steps))


@jitted
def _with_derivatives(problem: Problem, solution: Solution, tol: Array) -> Solution:
    flat = flat_of(problem)
    x = flat.layout.join(solution.x)
    price = flat.constraint.join_prices(solution.price, solution.prices)
    shift = None if flat.has_rows else allowed_shift(lax.stop_gradient(flat), x, tol)
    optimum = differentiable(flat, x, price, shift)
    x, price, value, margins = jax.tree.map(
        functools.partial(_nan_derivative_unless, solution.converged),
        (*optimum[:3], optimum.margins[:3]),
    )
    margins = Margins._make([*margins, solution._margins.sides])
    price, prices = flat.constraint.split_prices(price)
    return dataclasses.replace(
        solution, x=flat.layout.split(x), price=price, prices=prices, value=value, _margins=margins
    )


@jax.custom_jvp
def _nan_derivative_unless(valid: Array, value: Array) -> Array:
    """Return the value as it is, with a derivative of NaN unless it is valid."""
    return value


_nan_derivative_unless.defjvps(
    None, lambda dot, _, valid, value: dot * jnp.where(valid, 1, jnp.nan)
)


def _locate_non_finite(problem: Problem, solution: Solution) -> str:
    """Say where a cost is not finite. An infinite parameter is then taken for the cause."""
    for where, family in families_of(problem.blocks):
        for name, leaf in named_params(family).items():
            if (row := first_where(np.isinf(leaf))) is not None:
                raise ValueError(
                    f"{where}, block {row}: {name} is infinite, and so is a cost or its gradient. "
                    "To keep a block out, give it equal lower and upper limits."
                )
    flat = flat_of(problem)
    x = flat.layout.join(solution.x)
    for bad in (~jnp.isfinite(flat.values(x)), jnp.isnan(flat.gradient(x))):
        if (block := first_where(bad)) is not None:
            return f" The first is {flat.layout.name_block(block)}, at x = {x[block]}."
    return ""
