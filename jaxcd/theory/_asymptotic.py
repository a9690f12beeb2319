"""The rate at which a mean gap ends up falling, for `Pairwise` and for a user's own update."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._compat.derivatives import refusing_derivatives
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.inputs import check_call
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem
from jaxcd._results.solution import Solution
from jaxcd._trees import is_traced
from jaxcd.theory._local import local_model, no_rate
from jaxcd.theory._network import is_pairwise, require_known_pairs
from jaxcd.theory._rate import rate_of
from jaxcd.theory._updates.linearize import Refused, linearize
from jaxcd.theory._updates.rate import Slowest, slowest
from jaxcd.theory._updates.steps import LinearSteps, in_float64, resolution_of

MOST_STATE = 1000  # entries of x and of the memory, at which the rate takes a minute or two


@with_standard_settings
def asymptotic_rate(problem: Problem, method: Method = Pairwise()) -> Any:
    """Return the r with which the mean gap ends up falling, as (1 - r)^k.

    It is computed from the steps near the optimum, and is no bound: early steps may be faster or
    slower. The pairs may come from a named sampling, a `Graph` or `Weighted`. A `ValueError` says
    why if there is no such rate.

    For `Pairwise` it covers any costs, weights, goods, limits and penalties. N n may be at most
    2,000. Beyond that the error gives two numbers between which r lies.

    For any other `PairMethod` it linearizes `update`, which must rest at the optimum, be smooth
    there, and name neither `key` nor `step`. No limit or kink may hold a block. x and the memory
    may have 1,000 entries together. r is negative if the method is unstable.

    A plain call returns a float. It also works under `jit`, `vmap` and `grad`, where `Pairwise`
    is taken as any other update, and where numbers that a plain call would refuse give NaN.

    Examples:
        >>> import jaxcd
        >>> round(1 / jaxcd.theory.asymptotic_rate(jaxcd.datasets.ieee300()), 2)
        68.0
    """
    return rate_at(problem, method, None)


def rate_at(problem: Problem, method: Method, optimum: Solution | None) -> Any:
    checked, method_checked, _ = check_call(problem, method)
    require_known_pairs(checked, method_checked, "The asymptotic rate")
    if is_pairwise(checked, method_checked) and not under_transformation():
        return rate_of(*local_model(problem, method, optimum))
    try:
        model, valid = linearize(checked, method_checked, None, optimum, None, MOST_STATE)
    except Refused as cause:
        raise no_rate(str(cause)) from None
    size_of_x = model.hessians.shape[0] * model.hessians.shape[1]
    if not under_transformation():
        steps, starts = jax.device_get((model.steps, model.starts))
        return float(_slowest(size_of_x, False, steps, starts, True).rate)
    return _rate(size_of_x, model.steps, model.starts, valid)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rate(size_of_x: int, steps: LinearSteps, starts: Array, valid: Array) -> Array:
    return _on_host(size_of_x, False, steps, starts, valid).rate  # type: ignore[return-value]


@_rate.defjvp
@with_standard_settings
def _rate_jvp(size_of_x: int, primals: Any, tangents: Any) -> tuple[Any, Array]:
    primals = refusing_derivatives(primals, "asymptotic_rate has only first derivatives.")
    found = _on_host(size_of_x, True, *primals)
    change = tangents[0]
    by_steps = (found.by_changes * change.changes).sum()
    return found.rate, by_steps + (found.by_chances * change.chances).sum()


def _on_host(
    size_of_x: int, gradient: bool, steps: LinearSteps, starts: Array, valid: Array
) -> Slowest:
    function = functools.partial(_slowest, size_of_x, gradient)
    shapes = _unknown(steps, gradient)

    def in_precision(*arguments: Any) -> Slowest:
        return jax.tree.map(lambda found: np.asarray(found, starts.dtype), function(*arguments))

    if not is_traced(steps, starts, valid):
        return jax.tree.map(jnp.asarray, in_precision(steps, starts, valid))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), starts.dtype), shapes)
    return jax.pure_callback(in_precision, shapes, steps, starts, valid, vmap_method="sequential")


def _slowest(
    size_of_x: int, gradient: bool, steps: LinearSteps, starts: Any, valid: Any
) -> Slowest:
    if not valid:
        return _unknown(steps, gradient)
    return slowest(*in_float64((steps, starts)), size_of_x, resolution_of(starts.dtype), gradient)


def _unknown(steps: LinearSteps, gradient: bool) -> Slowest:
    parts = (steps.changes, steps.chances) if gradient else ()
    return Slowest(np.nan, *(np.full(part.shape, np.nan) for part in parts))
