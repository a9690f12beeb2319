"""E f(x^k) for quadratic costs, with no sampling."""

import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.method import Descent, Method
from jaxcd._methods.block_method import law_of_method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, flat_of, one_block
from jaxcd._problem.reading.numbers import as_count, first_where
from jaxcd._sampling.laws import ByBlocks, ByEdges
from jaxcd._solve.inputs import check_call
from jaxcd._trees import PyTree
from jaxcd.theory._analyze import measured
from jaxcd.theory._guarantees import beyond_the_theorems, has_finite_limits, has_zero_weight
from jaxcd.theory._network import is_fxy_law, pair_chances, scaled_lipschitz

MAX_UNKNOWNS = 2000
MAX_WORK = 10**10  # (N n)² steps
_STEP_OVERHEAD = 1000  # what a step costs at any size, in the same units


@with_standard_settings
def exact_expectation(
    problem: Problem,
    steps: int,
    *,
    x0: PyTree = None,
    method: Method = Pairwise(),
    gap: bool = False,
) -> np.ndarray:
    """Return E f(x^k) for k = 0, ..., steps, from the recurrence for the error's second moment.

    It takes `Pairwise` with a named sampling, a `Graph` or `Weighted`, on quadratic costs with
    `lipschitz`, a fixed total and no limits. Memory is O((N n)²), so it refuses N n > 2,000, and
    ((N n)² + 1,000) · steps > 1e10.

    Args:
        gap: Return E f(x^k) - f* instead, which keeps its digits as it falls.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([2, 2, 2], c=[1, 0, -1]))
        >>> jaxcd.theory.exact_expectation(problem, 3).round(6).tolist()
        [2.0, 1.0, 0.5, 0.25]
    """
    method, _ = check_call(problem, method)
    if obstacle := beyond_the_theorems(flat_of(problem)):
        raise ValueError(f"There is no exact expectation: {obstacle}. Use expected_gap.")
    law = _law_of_pairs(problem, method)
    steps = as_count("steps", steps, least=0)
    blocks = problem.num_blocks
    goods = one_block(problem).size
    if blocks * goods > MAX_UNKNOWNS or ((blocks * goods) ** 2 + _STEP_OVERHEAD) * steps > MAX_WORK:
        raise ValueError(
            f"N n = {blocks * goods:,} with {steps:,} steps is past the limit of the exact "
            f"expectation: N n <= {MAX_UNKNOWNS:,} and (N n)² steps <= {MAX_WORK:.0e}. "
            "Use expected_gap."
        )
    measurements, solution = measured(problem, method, x0)
    flat, start, best = measurements.flat, measurements.start, measurements.reference.x
    if (
        measurements.quadratic is not None
        and (block := first_where(~measurements.quadratic)) is not None
    ):
        raise ValueError(
            f"The cost of {flat.layout.name_block(block)} is not quadratic. Use expected_gap."
        )
    if measurements.hessians is None or has_finite_limits(flat) or has_zero_weight(flat):
        raise ValueError("The exact expectation needs lipschitz, no limits and no zero weights.")

    c = np.ones(blocks) if flat.constraint.weight is None else flat.constraint.weight
    weight = np.asarray(c, float)[:, None]
    hessian = (
        np.asarray(measurements.hessians[0], float).reshape(blocks, goods, goods)
        / weight[:, None] ** 2
    )
    error = weight * (np.asarray(start, float) - np.asarray(best, float)).reshape(blocks, goods)
    gaps = _expected_gaps(hessian, scaled_lipschitz(flat), law, error, steps)
    return gaps if gap else gaps + float(solution.value)


def _law_of_pairs(problem: Problem, method: Method) -> ByBlocks | ByEdges:
    law = law_of_method(method, flat_of(problem))
    if law is not None and not isinstance(law, ByBlocks | ByEdges):
        raise ValueError(
            f"The exact expectation needs independent draws with known p_ij, which "
            f"{type(law.sampler).__name__} lacks. Use expected_gap."
        )
    descends = isinstance(method._theorems(), Descent)
    if law is None or not descends or method.gradients_per_step(problem) != 2:
        raise ValueError(f"The exact expectation is for Pairwise, not {type(method).__name__}.")
    return law


def _expected_gaps(
    hessian: np.ndarray,
    lipschitz: np.ndarray,
    law: ByBlocks | ByEdges,
    error: np.ndarray,
    steps: int,
) -> np.ndarray:
    """moment[i, j] is the n × n matrix E[e_i e_jᵀ]."""
    blocks, sums, inverse_lipschitz = (
        len(lipschitz),
        np.add.outer(lipschitz, lipschitz),
        1 / lipschitz,
    )
    chances = pair_chances(law, blocks)
    shares = inverse_lipschitz / inverse_lipschitz.sum()
    own = np.arange(blocks)
    rates, noise_rates = chances / sums, (chances / sums**2)[:, :, None, None]
    laplacian = np.diag(rates.sum(1)) - rates
    rank_one = isinstance(law, ByBlocks) and is_fxy_law(law, lipschitz)

    def expected_move(gradients: np.ndarray) -> np.ndarray:
        if not rank_one:
            return np.tensordot(laplacian, gradients, 1)
        # The rates are then of rank one, which makes a step O(N²).
        return (inverse_lipschitz / (blocks - 1))[:, None, None, None] * (
            gradients - np.tensordot(shares, gradients, 1)
        )

    def transposed(matrices: np.ndarray) -> np.ndarray:
        return matrices.transpose(1, 0, 3, 2)

    times = np.multiply if hessian.shape[1] == 1 else np.matmul
    moment = error[:, None, :, None] * error[None, :, None, :]
    gaps = np.empty(steps + 1)
    for k in range(steps + 1):
        # Rounding leaves a little off the constraint, which no step would ever remove.
        moment -= shares[:, None, None, None] * moment.sum(0)
        moment -= shares[:, None, None] * moment.sum(1, keepdims=True)
        half = times(hessian[:, None], moment)
        gaps[k] = np.einsum("iiaa->", half) / 2
        both, drift = times(half, hessian), expected_move(half)
        noise = noise_rates * (
            both[own, own][:, None] + both[own, own] - both - both.swapaxes(0, 1)
        )
        moment = (moment + transposed(moment)) / 2 - drift - transposed(drift) - noise
        moment[own, own] += noise.sum(1)
    return gaps
