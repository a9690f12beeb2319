"""A problem's constants, and the guarantees that follow from them."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcd._results.solution import Solution
from jaxcd._results.statistics import as_probability
from jaxcd.theory._bounds import Constants, Theorem
from jaxcd.theory._guarantees import Guarantees

_CONSTANTS = ("optimum", "initial_gap", "distance_sq", "radius_sq", "mu", "gamma", "nu")
_SOURCE_NAMES = {"fxy": "FXY", "nng": "NNG", "sharp": "sharp", "nesterov": "Nesterov"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyze`. Distances are in the norm ‖x‖² = Σ L_i ‖x_i‖².

    `source` names a theorem: `"fxy"` (Fang, Xu and Ying), `"nng"` (Necoara, Nesterov and Glineur),
    `"sharp"` (proven in this manual, for any independent pairs) or, for `Accelerated`,
    `"nesterov"`. By default it is the first of `sources`. A bound whose assumptions fail raises a
    `ValueError` that says why.

    Attributes:
        optimum: f*.
        initial_gap: Δ₀ = f(x⁰) - f*.
        distance_sq: R̃², the squared distance from x⁰ to the optimal set.
        radius_sq: R², the largest such distance among points that are no worse than x⁰.
        mu: μ = min σ_i / L_i.
        gamma: γ, the least nonzero eigenvalue of the expected step: 1 / (N - 1) for `Pairwise()`.
        nu: ν, the largest effective resistance across a pair that can be drawn, over its L_i + L_j.
            It is at least N - 1 for pairs and at most 1 / γ, and is both for `Pairwise()`.
        accuracy: For each of these names: `"exact"`, `"upper bound"`, `"lower bound"`,
            `"supplied"` or `"unknown"`.
        solution: The `Solution` at the optimum, with x* and the price.
        method: The method's name.
    """

    optimum: float
    initial_gap: float
    distance_sq: float
    radius_sq: float
    mu: float
    gamma: float
    nu: float
    accuracy: dict[str, str]
    solution: Solution
    method: str
    _guarantees: Guarantees
    _network_distance_sq: float

    @property
    def x(self) -> Any:
        """An optimal point x*."""
        return self.solution.x

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources whose theorems cover this method."""
        return tuple(self._guarantees.sources)

    @property
    def rates(self) -> dict[str, float]:
        """For each source with a linear bound, the r with which it falls as (1 - r)^k."""
        theorems = {s: self._theorem(s, True) for s, _, strong in self._available() if strong}
        return {s: theorem.rate(self._constants) for s, theorem in theorems.items()}

    def sublinear_bound(self, k: ArrayLike, source: str | None = None) -> Any:
        """Return the bound on E f(x^k) - f* for convex costs, for one k or an array of them."""
        return self._theorem(source, False).bound(self._constants, _as_steps(k))[()]

    def linear_bound(self, k: ArrayLike, source: str | None = None) -> Any:
        """Return the bound on E f(x^k) - f* for μ > 0, for one k or an array of them."""
        return self._theorem(source, True).bound(self._constants, _as_steps(k))[()]

    def bounds(self, k: ArrayLike) -> dict[tuple[str, str], Any]:
        """Return every bound that applies, keyed by source and by `"sublinear"` or `"linear"`."""
        return {
            (source, kind): self._theorem(source, strong).bound(self._constants, _as_steps(k))[()]
            for source, kind, strong in self._available()
        }

    def iterations(
        self, eps: float, rho: float, *, strongly_convex: bool = False, source: str | None = None
    ) -> int:
        """Return steps after which P[f(x^k) - f* ≤ eps] ≥ 1 - rho is guaranteed."""
        if not eps > 0:
            raise ValueError(f"eps must be positive, got {eps}.")
        rho = as_probability("rho", rho)
        theorem = self._theorem(source, strongly_convex)
        # Only a method that never goes uphill stays within eps by starting there.
        if eps >= self.initial_gap and ("nesterov" not in self.sources or not self.initial_gap):
            return 0
        return max(0, math.ceil(theorem.iterations(self._constants, float(eps), rho)))

    def _step_counts(self, eps: float, rho: float) -> dict[tuple[str, str], int]:
        return {
            (source, kind): self.iterations(eps, rho, strongly_convex=strong, source=source)
            for source, kind, strong in self._available()
        }

    @property
    def _constants(self) -> Constants:
        return Constants(
            m=1 / self.gamma,
            nu=self.nu,
            initial_gap=self.initial_gap,
            distance_sq=self.distance_sq,
            network_distance_sq=self._network_distance_sq,
            radius_sq=self.radius_sq,
            mu=self.mu,
        )

    def _available(self) -> list[tuple[str, str, bool]]:
        return [
            (source, kind, strong)
            for kind, strong in (("sublinear", False), ("linear", True))
            for source in self.sources
            if not isinstance(self._entry(source, strong), str)
        ]

    def _entry(self, source: str | None, strong: bool) -> Theorem | str:
        if self._guarantees.obstacle:
            return self._guarantees.obstacle
        source = source or self.sources[0]
        if source not in self.sources:
            return f"the theorems of {source!r} do not cover {self.method}; omit source"
        entry = self._guarantees.sources[source][strong]
        if isinstance(entry, str):
            return entry
        if strong and not self.mu > 0:
            return (
                "it needs mu > 0, and mu = 0 here. If the costs are strongly convex, give convexity"
            )
        if entry.needs_radius and math.isinf(self.radius_sq):
            return "it needs a finite R², and none is known. Pass radius_sq, or use source 'sharp'"
        return entry

    def _theorem(self, source: str | None, strong: bool) -> Theorem:
        if source is not None and source not in _SOURCE_NAMES:
            raise ValueError(f"source must be one of {tuple(_SOURCE_NAMES)}, got {source!r}.")
        if isinstance(entry := self._entry(source, bool(strong)), str):
            raise ValueError(f"This bound does not apply: {entry}.")
        return entry

    def __repr__(self) -> str:
        lines = [
            f"  {name} = {getattr(self, name):.8g} ({self.accuracy[name]})"
            for name in _CONSTANTS
            if self.accuracy[name] != "unknown"
        ]
        if self._guarantees.obstacle:
            lines.append(f"  No bounds: {self._guarantees.obstacle}.")
        return "\n".join([f"Analysis of {self.method}:", *lines])


def _as_steps(k: ArrayLike) -> np.ndarray:
    steps = np.asarray(k, float)
    if not (steps >= 0).all():
        raise ValueError("k must be a number of steps, at least 0.")
    return steps


def name_source(source: str) -> str:
    return _SOURCE_NAMES[source]
