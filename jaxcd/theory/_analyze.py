"""Finding a problem's constants."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._arrays.reductions import block_sum
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.inputs import check_call, check_start, name_method
from jaxcd._execution.method import Method, Momentum
from jaxcd._methods.pairwise import Pairwise
from jaxcd._model.flat import FlatProblem
from jaxcd._model.gap import GapReference
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._problem.reading.numbers import first_where
from jaxcd._results.solution import Solution
from jaxcd._sampling.network.connectivity import is_fxys, network_distance_sq
from jaxcd._solve.projection.feasible import start_of
from jaxcd._solve.solve import solve
from jaxcd._status import StatusWarning
from jaxcd._trees import PyTree, is_traced
from jaxcd.theory._analysis import Analysis
from jaxcd.theory._guarantees import (
    beyond_the_theorems,
    guarantees_for,
    has_finite_limits,
    has_positive_lipschitz,
    none_because,
)
from jaxcd.theory._network import scaled_lipschitz
from jaxcd.theory._quadratic import Spectrum, is_quadratic
from jaxcd.theory._radius import radius_bound

Found = dict[str, tuple[float, str]]  # each constant, and how accurate it is


@with_standard_settings
def analyze(
    problem: Problem,
    x0: PyTree = None,
    *,
    method: Method = Pairwise(),
    optimum: float | None = None,
    distance_sq: float | None = None,
    radius_sq: float | None = None,
    mu: float | None = None,
) -> Analysis:
    """Solve the problem, and find the constants in a method's guarantees. Not for use in `jit`.

    `optimum`, `distance_sq`, `radius_sq` and `mu` replace the constants that would be found.

    Examples:
        >>> import jaxcd
        >>> analysis = jaxcd.theory.analyze(jaxcd.datasets.ieee300())
        >>> analysis.iterations(eps=1.0, rho=0.05, strongly_convex=True)
        1119
    """
    measurements, solution = measured(problem, method, x0)
    flat = measurements.flat
    found: Found = {
        "optimum": (float(solution.value), "exact"),
        "initial_gap": (max(float(measurements.gap), 0.0), "exact"),
    }
    supplied = {"optimum": optimum, "distance_sq": distance_sq, "radius_sq": radius_sq, "mu": mu}
    given = _check_supplied(supplied)
    if optimum is not None:
        given["initial_gap"] = (
            found["initial_gap"][0] + float(solution.value) - optimum,
            "supplied",
        )
        if given["initial_gap"][0] < -4 * epsilon(flat) * abs(optimum):
            raise ValueError(f"optimum is {optimum}, which is above f(x0).")
    found |= given

    theorems = method._traits(problem).theorems
    guarantees = guarantees_for(theorems, name_method(method), flat, measurements.distribution)
    unknown = dict.fromkeys(("distance_sq", "radius_sq", "mu"), (math.nan, "unknown"))
    if measurements.hessians is None or not has_positive_lipschitz(flat):
        found = unknown | found
    else:
        weight = flat.constraint.weight
        spectra = [Spectrum(hessian, flat.lipschitz, weight) for hessian in measurements.hessians]
        if contradiction := _contradiction(flat, spectra):
            found = unknown | found
            guarantees = none_because(contradiction)
        else:
            found = _geometry(measurements, spectra[0], found)
    if isinstance(theorems, Momentum) and _declared_mu(flat) > 0:
        if mu is not None:
            raise ValueError("Accelerated is tuned to the blocks' convexity: change that, not mu.")
        found["mu"] = (
            _declared_mu(flat),
            found["mu"][1] if found["mu"][0] <= _declared_mu(flat) * (1 + 1e-6) else "lower bound",
        )
    gamma, nu, gamma_accuracy, nu_accuracy = guarantees.connectivity
    found |= {"gamma": (gamma, gamma_accuracy), "nu": (nu, nu_accuracy)}
    far = found["distance_sq"][0] / gamma
    if not guarantees.obstacle:
        far = _network_distance_sq(measurements, gamma, at_most=far)
    return Analysis(
        **{name: value for name, (value, _) in found.items()},
        accuracy={name: accuracy for name, (_, accuracy) in found.items()},
        solution=solution,
        method=name_method(method),
        _guarantees=guarantees,
        _network_distance_sq=far,
    )


class Measurements(NamedTuple):
    """What the theory reads off a problem, from one compiled program, as NumPy arrays."""

    flat: FlatProblem
    start: Array
    start_is_feasible: Array
    reference: GapReference
    gap: Array
    hessians: tuple[Array, Array] | None  # at x* and at x⁰; None where no theorem can apply
    quadratic: Array | None  # for each block
    distribution: Any  # None for a method that is not a block method


def measured(problem: Problem, method: Method, x0: PyTree) -> tuple[Measurements, Solution]:
    """Solve and measure a problem. Raise if it has no optimum, or x0 is not feasible."""
    problem, method, x0 = check_call(problem, method, x0)
    solution = solved(problem, x0)
    measurements = jax.device_get(
        measure_at(problem, method, x0, (solution.x, solution.price, solution.prices))
    )
    if x0 is not None and not measurements.start_is_feasible:
        check_start(problem, measurements.start)
    return measurements, solution


def solved(problem: Problem, x0: PyTree = None) -> Solution:
    with warnings.catch_warnings(action="ignore", category=StatusWarning):
        solution = solve(problem, x0=x0)
    if is_traced(solution):
        raise TypeError("This tool works on plain numbers: call it outside jit and vmap.")
    if not solution.converged:
        raise ValueError(f"The optimum was not found. {solution.message}")
    return solution


@jitted_for_one_pass
def measure_at(problem: Problem, method: Method, x0: PyTree, optimum: Any) -> Measurements:
    flat = flat_of(problem)
    x, *prices = optimum
    start = start_of(flat, x0)
    best = flat.layout.join(x)
    reference = GapReference.at(flat, best, flat.constraint.join_prices(*prices), start)
    hessians = None
    quadratic = None
    if flat.lipschitz is not None and not beyond_the_theorems(flat):
        hessians = flat.hessian(best), flat.hessian(start)
        quadratic = is_quadratic(flat, best, start)
    distribution = method._distribution(flat)
    gap = reference.sum_of(flat, start, reference.terms(flat, start, flat.costs(start)))
    return Measurements(
        flat, start, flat.can_start_at(start), reference, gap, hessians, quadratic, distribution
    )


def _network_distance_sq(measurements: Measurements, gamma: float, at_most: float) -> float:
    """Return eᵀ W⁺ e at the start. For FXY's pairs it is R̃² / γ, which bounds it for any."""
    flat = measurements.flat
    distribution = measurements.distribution
    lipschitz = scaled_lipschitz(flat)
    if is_fxys(distribution, lipschitz):
        return at_most
    error = np.asarray(measurements.start, float) - np.asarray(measurements.reference.x, float)
    weight = 1 if flat.constraint.weight is None else np.asarray(flat.constraint.weight)[:, None]
    error = weight * error.reshape(flat.num_blocks, -1)
    return min(network_distance_sq(distribution, lipschitz, gamma, error), at_most)


def _check_supplied(supplied: dict[str, Any]) -> Found:
    ranges = {"optimum": (-math.inf, math.inf), "mu": (0, 1)}
    given = {name: float(value) for name, value in supplied.items() if value is not None}
    for name, value in given.items():
        low, high = ranges.get(name, (0, math.inf))
        if not low <= value <= high:
            raise ValueError(f"{name} must be between {low} and {high}, got {value}.")
    return {name: (value, "supplied") for name, value in given.items()}


def _declared_mu(flat: FlatProblem) -> float:
    if flat.convexity is None or flat.lipschitz is None:
        return 0.0
    return min(float((flat.convexity / flat.lipschitz).min()), 1.0)


def _contradiction(flat: FlatProblem, spectra: list[Spectrum]) -> str | None:
    """Return whether the curvature at x* or x⁰ disproves a block's constants."""
    slack = epsilon(flat) ** 0.5
    least = 0 if flat.convexity is None else np.asarray(flat.convexity) / np.asarray(flat.lipschitz)
    for spectrum in spectra:
        for wrong, cause in (
            (spectrum.values.max(1) > 1 + slack, "lipschitz is below"),
            (
                spectrum.values.min(1) < least * (1 - slack) - epsilon(flat),
                "convexity is above",
            ),
        ):
            if (block := first_where(wrong)) is not None:
                return f"{cause} the curvature of {flat.layout.name_block(block)}"
    return None


def _geometry(measurements: Measurements, spectrum: Spectrum, known: Found) -> Found:
    """Add μ, R̃² and R² to the constants, unless they are known."""
    flat = measurements.flat
    start = measurements.start
    reference = measurements.reference
    gap = known["initial_gap"][0]
    error = np.asarray(start, float) - np.asarray(reference.x, float)
    plain = not has_finite_limits(flat)
    quadratic = measurements.quadratic is not None and bool(measurements.quadratic.all())
    found: Found = {}
    if quadratic:
        found["mu"] = (float(np.clip(spectrum.values.min(), 0, 1)), "exact")
    else:
        found["mu"] = (_declared_mu(flat), "lower bound")
    mu = (found | known)["mu"][0]

    if quadratic and plain:
        found["distance_sq"] = (spectrum.distance_sq(error), "exact")
        found["radius_sq"] = (2 * gap / spectrum.least_curvature(), "exact")
    else:
        unique = mu > 0 or not spectrum.flat_directions()
        distance = float(np.asarray(flat.lipschitz, float) @ block_sum(error**2))
        found["distance_sq"] = (distance, "exact" if unique else "upper bound")
        radius = 2 * gap / mu if mu > 0 else math.inf
        if plain and start.ndim == 1 and gap > 0 and "radius_sq" not in known:
            radius = min(radius, float(radius_bound(flat, reference, start.dtype.type(gap))))
        found["radius_sq"] = (radius if gap else 0.0, "upper bound")
    found |= known
    distance, distance_kind = found["distance_sq"]
    radius, radius_kind = found["radius_sq"]
    if (
        distance > radius * (1 + 1e-3)
        and "supplied" in (distance_kind, radius_kind)
        and distance_kind != "upper bound"
    ):
        raise ValueError(f"distance_sq ({distance:g}) cannot exceed radius_sq ({radius:g}).")
    return found
