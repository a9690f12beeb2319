"""The bounds and step counts as formulas. m is N - 1 for pairs, and in general 1 / γ."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Constants(NamedTuple):
    m: float
    initial_gap: float
    distance_sq: float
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


def _momentum_rate(c: Constants) -> float:
    return min(math.sqrt(c.mu) / c.m, 1 - 1e-6)


def _momentum_start(c: Constants, mu: float) -> float:
    return c.initial_gap + mu * c.distance_sq / 2


FXY_CONVEX = Theorem(lambda c, k: c.m * c.distance_sq / (c.m + k), _fxy_steps)
FXY_STRONG = Theorem(
    lambda c, k: _power(_fxy_rate(c), k) * c.distance_sq,
    lambda c, eps, rho: _log_ratio(c.distance_sq, eps, rho) / _fxy_rate(c),
    rate=_fxy_rate,
)
NNG_CONVEX = Theorem(
    lambda c, k: np.where(k > 0, 2 * c.m * c.radius_sq / np.where(k > 0, k, 1), np.inf),
    lambda c, eps, rho: 2 * c.m * c.radius_sq / eps * (1 - math.log(rho)) + 2,
    needs_radius=True,
)
NNG_STRONG = Theorem(
    lambda c, k: _power(c.mu / c.m, k) * c.initial_gap,
    lambda c, eps, rho: c.m / c.mu * _log_ratio(c.initial_gap, eps, rho),
    rate=lambda c: c.mu / c.m,
)
# Their step counts are Markov's inequality on the bound.
NESTEROV_CONVEX = Theorem(
    lambda c, k: (2 * c.m / (2 * c.m + k)) ** 2 * _momentum_start(c, 1),
    lambda c, eps, rho: 2 * c.m * (math.sqrt(_momentum_start(c, 1) / (rho * eps)) - 1),
)
NESTEROV_STRONG = Theorem(
    lambda c, k: _power(_momentum_rate(c), k) * _momentum_start(c, c.mu),
    lambda c, eps, rho: c.m / math.sqrt(c.mu) * _log_ratio(_momentum_start(c, c.mu), eps, rho),
    rate=_momentum_rate,
)
