"""The bounds and step counts as formulas. docs/theory.md and docs/proofs.md derive them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Constants(NamedTuple):
    m: float  # 1 / γ, which is N - 1 for FXY's pairs
    nu: float
    initial_gap: float
    distance_sq: float
    network_distance_sq: float  # eᵀ W⁺ e for the error at the start, which is m R̃² for FXY's pairs
    radius_sq: float
    mu: float


@dataclasses.dataclass(frozen=True)
class Theorem:
    bound: Callable[[Constants, np.ndarray], np.ndarray]  # on E f(x^k) - f*
    iterations: Callable[[Constants, float, float], float]  # for P[f - f* ≤ ε] ≥ 1 - ρ
    needs_radius: bool = False
    rate: Callable[[Constants], float] = lambda _: 0.0  # a linear bound falls as (1 - rate)^k

    def __reduce__(self) -> str:
        """Its formulas are lambdas, so it is pickled by its name in this module."""
        return next(name for name, value in globals().items() if value is self)


def _power(rate: float, k: np.ndarray) -> np.ndarray:
    """Return (1 - rate)^k, accurate when the rate is tiny and k is huge."""
    return np.exp(k * math.log1p(-rate)) if rate < 1 else np.where(k == 0, 1.0, 0.0)


def _log_ratio(size: float, eps: float, rho: float) -> float:
    return math.log(size) - math.log(eps) - math.log(rho)


def _fxy_steps(c: Constants, eps: float, rho: float) -> float:
    threshold = c.distance_sq / (2 * c.radius_sq)
    if rho > threshold:
        # The printed count is wrong here, and can be negative: use Markov's inequality.
        return c.m * c.distance_sq / (rho * eps) - c.m
    return 2 * c.m * c.radius_sq / eps * (1 + math.log(threshold / rho)) - c.m + 2


def _fxy_rate(c: Constants) -> float:
    return 2 * c.mu / (c.m * (1 + c.mu))


def _steps_in_phases(first: float, worst: float, offset: float, eps: float, rho: float) -> float:
    """Return a count from the bound `first` / (offset + k), by Markov's inequality.

    No run ever leaves the points at which the numerator is at most `worst`. So each of j phases of
    n steps fails with a chance of at most `worst` / (eps (offset + n)), whatever came before. About
    log(1 / ρ) phases are best, and a single one needs no `worst`.
    """
    counts = [first / (rho * eps) - offset]
    if math.isfinite(worst) and (decay := _log_ratio(first, worst, rho)) > 1:
        for phases in (math.floor(decay), math.ceil(decay)):
            counts.append(phases * math.ceil(worst / eps * math.exp(decay / phases) - offset))
    return min(counts)


def _sharp_steps(c: Constants, eps: float, rho: float) -> float:
    return _steps_in_phases(c.m * c.distance_sq / 2, c.m * c.radius_sq / 2, c.m, eps, rho)


def _sharp_rate(c: Constants) -> float:
    return c.mu * (2 - c.mu) / c.m


def _potential(c: Constants) -> float:
    """Return V = eᵀ W⁺ e / 2 + ν Δ at the start."""
    return c.network_distance_sq / 2 + c.nu * c.initial_gap


def _any_pairs_steps(c: Constants, eps: float, rho: float) -> float:
    worst = c.m * c.radius_sq / 2 + c.nu * c.initial_gap
    return _steps_in_phases(_potential(c), worst, c.nu, eps, rho)


def _any_pairs_rate(c: Constants) -> float:
    return 2 * c.mu / (c.m + c.mu * c.nu)


def _momentum_rate(c: Constants) -> float:
    return min(math.sqrt(c.mu / (c.m * c.nu)), 1 - 1e-6)


def _momentum_start(c: Constants) -> float:
    return c.initial_gap + c.mu * c.network_distance_sq / (2 * c.m)


def _linear(start: Callable[[Constants], float], rate: Callable[[Constants], float]) -> Theorem:
    """Return the bound start · (1 - rate)^k, with its count by Markov's inequality."""
    return Theorem(
        lambda c, k: _power(rate(c), k) * start(c),
        lambda c, eps, rho: _log_ratio(start(c), eps, rho) / rate(c),
        rate=rate,
    )


FXY_CONVEX = Theorem(lambda c, k: c.m * c.distance_sq / (c.m + k), _fxy_steps)
FXY_STRONG = _linear(lambda c: c.distance_sq, _fxy_rate)
NNG_CONVEX = Theorem(
    lambda c, k: np.where(k > 0, 2 * c.m * c.radius_sq / np.where(k > 0, k, 1), np.inf),
    lambda c, eps, rho: 2 * c.m * c.radius_sq / eps * (1 - math.log(rho)) + 2,
    needs_radius=True,
)
NNG_STRONG = _linear(lambda c: c.initial_gap, lambda c: c.mu / c.m)
SHARP_CONVEX = Theorem(lambda c, k: c.m * c.distance_sq / (2 * (c.m + k)), _sharp_steps)
SHARP_STRONG = _linear(lambda c: c.distance_sq / 2, _sharp_rate)
ANY_PAIRS_CONVEX = Theorem(lambda c, k: _potential(c) / (c.nu + k), _any_pairs_steps)
ANY_PAIRS_STRONG = _linear(lambda c: _potential(c) / c.nu, _any_pairs_rate)
NESTEROV_CONVEX = Theorem(
    lambda c, k: 4 * c.nu * _potential(c) / (2 * c.nu + k) ** 2,
    lambda c, eps, rho: 2 * math.sqrt(c.nu * _potential(c) / (rho * eps)) - 2 * c.nu,
)
NESTEROV_STRONG = _linear(_momentum_start, _momentum_rate)
