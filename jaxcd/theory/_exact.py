"""E f(x^k) for quadratic costs, with no sampling."""

import math
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import tiny
from jaxcd._compat import control
from jaxcd._compat.caches import jitted
from jaxcd._compat.host import warn_when_run
from jaxcd._compat.internals import under_transformation
from jaxcd._compat.programs import shapes_of
from jaxcd._compat.settings import with_highest_precision, with_standard_settings
from jaxcd._execution.inputs import check_call
from jaxcd._execution.method import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, flat_of, one_block
from jaxcd._problem.reading.numbers import as_count, first_where
from jaxcd._sampling.network.connectivity import is_fxys
from jaxcd._solve.solve import solve
from jaxcd._status import StatusWarning
from jaxcd._trees import PyTree
from jaxcd.theory._analyze import Measurements, measure_at, measured, solved
from jaxcd.theory._guarantees import beyond_the_theorems, has_finite_limits, has_zero_weight
from jaxcd.theory._network import is_pairwise, pair_chances, require_known_pairs
from jaxcd.theory._updates import exact
from jaxcd.theory._updates.linearize import Linearized, Refused, linearize

MAX_UNKNOWNS = 2000
MAX_WORK = 10**10  # (N n)² steps
MAX_WORK_OF_UPDATE = 10**12  # D³ steps, which is about a minute
_STEP_OVERHEAD = 1000  # what a step costs at any size, in the same units

# From a second moment and a step's number, this gives the next moment, and then the size of the
# given one and the gap for each unit of that size. The next moment is divided by the size, so that
# it never underflows.
Advance = Callable[[Any, Any], tuple[Any, tuple[Any, Any]]]

_NEEDS = "The exact expectation needs lipschitz, no limits and no zero weights."
_UNDERFLOW = (
    "The exact mean gap falls below what {} can show, and is given as 0 from there on. Take fewer "
    "steps."
)


@with_standard_settings
def exact_expectation(
    problem: Problem,
    steps: int,
    *,
    x0: PyTree = None,
    method: Method = Pairwise(),
    gap: bool = False,
) -> Any:
    """Return E f(x^k) for k = 0, ..., steps, from the recurrence for the error's second moment.

    It takes quadratic costs with a fixed total and no limits, and pairs from a named sampling, a
    `Graph` or `Weighted`. `Pairwise` needs `lipschitz`. Memory is O((N n)²), so it refuses
    N n > 2,000, and ((N n)² + 1,000) · steps > 1e10.

    Any other `PairMethod` needs an `update` that is affine, rests at the optimum and does not name
    `key`. With D entries in x and the memory together, it refuses D > 2,000 and D³ · steps > 1e12.

    It works under `jit`, `vmap` and `grad`, in the method's numbers, the start and the problem's
    numbers. There it has JAX's precision, and is NaN for numbers that a plain call would refuse.

    Args:
        gap: Return E f(x^k) - f* instead, which keeps its digits as it falls. A mean below
            the least normal float is given as 0, with a warning, even under `jit`.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([2, 2, 2], c=[1, 0, -1]))
        >>> jaxcd.theory.exact_expectation(problem, 3).round(6).tolist()
        [2.0, 1.0, 0.5, 0.25]
    """
    problem, method, x0 = check_call(problem, method, x0)
    if obstacle := beyond_the_theorems(shapes_of(flat_of, problem)):
        raise ValueError(f"There is no exact expectation: {obstacle}. Use expected_gap.")
    require_known_pairs(problem, method, "The exact expectation")
    steps = as_count("steps", steps, least=0)
    means = _of_pairwise if is_pairwise(problem, method) else _of_own_update
    return means(problem, method, x0, steps, bool(gap))


def _of_pairwise(problem: Problem, method: Method, x0: PyTree, steps: int, gap: bool) -> Any:
    entries = problem.num_blocks * one_block(problem).size
    if entries > MAX_UNKNOWNS or (entries**2 + _STEP_OVERHEAD) * steps > MAX_WORK:
        raise ValueError(
            f"N n = {entries:,} with {steps:,} steps is past the limit of the exact "
            f"expectation: N n <= {MAX_UNKNOWNS:,} and (N n)² steps <= {MAX_WORK:.0e}. "
            "Use expected_gap."
        )
    if under_transformation():
        return _traced_expectation(problem, method, x0, steps=steps, gap=gap)
    found, solution = measured(problem, method, x0)
    flat = found.flat
    if found.quadratic is not None and (block := first_where(~found.quadratic)) is not None:
        raise ValueError(
            f"The cost of {flat.layout.name_block(block)} is not quadratic. Use expected_gap."
        )
    if found.hessians is None or has_finite_limits(flat) or has_zero_weight(flat):
        raise ValueError(_NEEDS)
    return _plain_means(*_recurrence(found, np), steps, None if gap else solution.value)


@jitted
def _traced_expectation(
    problem: Problem, method: Method, x0: PyTree, *, steps: int, gap: bool
) -> Array:
    best = solve(problem)
    found = measure_at(problem, method, x0, (best.x, best.price, best.prices))
    if found.quadratic is None:
        raise ValueError(_NEEDS)
    valid = (
        best.converged
        & found.quadratic.all()
        & found.start_is_feasible
        & found.distribution.is_valid()
    )
    valid &= ~jnp.isfinite(jnp.stack(found.flat.limits.box)).any()
    means = _traced_means(
        *_recurrence(found, jnp), steps, None if gap else best.value, best.value.dtype
    )
    return means * jnp.where(valid, 1, jnp.nan)


def _of_own_update(problem: Problem, method: Method, x0: PyTree, steps: int, gap: bool) -> Any:
    best = solve(problem) if under_transformation() else solved(problem, x0)
    most = min(MAX_UNKNOWNS, int((MAX_WORK_OF_UPDATE / max(steps, 1)) ** (1 / 3)))
    try:
        model, valid = linearize(problem, method, x0, best, steps, most)
    except Refused as cause:
        raise ValueError(
            f"There is no exact expectation for {steps:,} steps: {cause}. Use expected_gap."
        ) from None
    optimum = None if gap else best.value
    if not under_transformation():
        return _plain_means(*exact.recurrence(model, np), steps, optimum)
    return _traced_update(model, optimum, steps=steps) * jnp.where(valid, 1, jnp.nan)


@jitted
def _traced_update(model: Linearized, optimum: Array | None, *, steps: int) -> Array:
    return _traced_means(*exact.recurrence(model, jnp), steps, optimum, model.start.dtype)


def _plain_means(moment: Any, advance: Advance, steps: int, optimum: Any) -> np.ndarray:
    """Return the mean values, or without `optimum` the mean gaps."""
    falls, shares = np.empty((2, steps + 1))
    for k in range(steps + 1):
        moment, (falls[k], shares[k]) = advance(moment, k)
    with np.errstate(over="ignore"):
        gaps, underflows = _gaps_from(falls, shares, np)
    if optimum is None and underflows:
        warnings.warn(_UNDERFLOW.format("float64"), StatusWarning, stacklevel=5)
    return gaps if optimum is None else gaps + float(optimum)


def _traced_means(
    moment: Array, advance: Advance, steps: int, optimum: Array | None, dtype: Any
) -> Array:
    """Reverse mode keeps the moment at every √steps-th step, and computes the others again."""
    width = math.isqrt(steps) + 1

    def some_steps(moment: Array, numbers: Array) -> tuple[Array, Any]:
        return control.scan(jax.checkpoint(advance), moment, numbers)

    numbers = jnp.arange(width**2).reshape(width, width)
    _, found = control.scan(jax.checkpoint(some_steps), moment, numbers)
    falls, shares = (part.ravel()[: steps + 1].astype(dtype) for part in found)
    gaps, underflows = _gaps_from(falls, shares, jnp)
    if optimum is None:
        warn_when_run(underflows, _UNDERFLOW.format(gaps.dtype), StatusWarning)
    return gaps if optimum is None else gaps + optimum


def _gaps_from(falls: Any, shares: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Return the mean gaps, and whether any has underflowed."""
    gaps = xp.cumprod(falls) * shares
    lost = (xp.abs(gaps) < tiny(falls)) & (shares != 0)
    return xp.where(lost, 0 * gaps, gaps), lost.any() & (falls != 0).all()


def _recurrence(found: Measurements, xp: ModuleType) -> tuple[Any, Advance]:
    """Return the first moment of `Pairwise`, and the map to the next. Its size is its gap.

    moment[i, j] is the n × n matrix E[e_i e_jᵀ], for the errors e_i = c_i (x_i - x_i*). `_rate.py`
    derives the map. `xp` is NumPy, which always has float64, or `jax.numpy`.
    """
    assert found.hessians is not None
    flat = found.flat
    distribution = found.distribution
    blocks = flat.num_blocks
    goods = math.prod(flat.layout.shape)
    c = (
        xp.ones(blocks)
        if flat.constraint.weight is None
        else xp.asarray(flat.constraint.weight, float)
    )
    hessian = (
        xp.asarray(found.hessians[0], float).reshape(blocks, goods, goods) / c[:, None, None] ** 2
    )
    error = xp.asarray(found.start, float) - xp.asarray(found.reference.x, float)
    error = c[:, None] * error.reshape(blocks, goods)
    lipschitz = xp.asarray(flat.lipschitz, float) / c**2
    sums = lipschitz[:, None] + lipschitz
    shares = 1 / lipschitz / (1 / lipschitz).sum()
    rates = pair_chances(distribution, blocks, xp) / sums
    own = np.arange(blocks)
    laplacian = xp.diag(rates.sum(1)) - rates
    noise_rates = (rates / sums)[:, :, None, None]
    rank_one = xp is np and is_fxys(distribution, lipschitz)
    times = xp.multiply if goods == 1 else xp.matmul
    on_diagonal = xp.eye(blocks)[..., None, None]

    def expected_move(gradients: Any) -> Any:
        if not rank_one:
            return xp.tensordot(laplacian, gradients, 1)
        # The rates are then of rank one, which makes a step O(N²).
        spread = gradients - xp.tensordot(shares, gradients, 1)
        return spread / ((blocks - 1) * lipschitz)[:, None, None, None]

    @with_highest_precision
    def advance(moment: Any, _: Any) -> tuple[Any, Any]:
        # Rounding leaves a little off the constraint, which no step would ever remove.
        moment = moment - shares[:, None, None, None] * moment.sum(0)
        moment -= shares[:, None, None] * moment.sum(1, keepdims=True)
        half = times(hessian[:, None], moment)
        both = times(half, hessian)
        noise = noise_rates * (
            both[own, own][:, None] + both[own, own] - both - both.swapaxes(0, 1)
        )
        after = moment / 2 - expected_move(half)
        after = after + after.transpose(1, 0, 3, 2) - noise + on_diagonal * noise.sum(1)
        fall = xp.trace(half[own, own], axis1=1, axis2=2).sum() / 2
        return after / xp.where(fall == 0, 1, fall), (fall, xp.ones_like(fall))

    return error[:, None, :, None] * error[None, :, None, :], advance
