"""Which theorems follow from what a method says of its steps."""

import dataclasses
import math

import numpy as np

from jaxcd._execution.method import Descent, Momentum
from jaxcd._model.flat import FlatProblem
from jaxcd._sampling.distributions import ByBlocks, ByEdges, Distribution
from jaxcd._sampling.network.connectivity import Connectivity, connectivity, is_fxys
from jaxcd.theory import _bounds as bounds
from jaxcd.theory._network import scaled_lipschitz

Entry = bounds.Theorem | str  # a theorem, or why there is none


@dataclasses.dataclass(frozen=True)
class Guarantees:
    """For each source, the entries for convex and for strongly convex costs."""

    sources: dict[str, tuple[Entry, Entry]]
    connectivity: Connectivity
    obstacle: str | None = None  # why no theorem applies at all


def has_finite_limits(flat: FlatProblem) -> bool:
    return bool(flat.limits) and bool(np.isfinite(np.asarray(flat.limits.box)).any())


def has_positive_lipschitz(flat: FlatProblem) -> bool:
    return flat.lipschitz is not None and bool((flat.lipschitz > 0).all())


def has_zero_weight(flat: FlatProblem) -> bool:
    return flat.constraint.weight is not None and not flat.constraint.weight.all()


def beyond_the_theorems(flat: FlatProblem) -> str | None:
    if not flat.constraint.is_fixed_total:
        return "the theorems assume a fixed total and no other constraint"
    if flat.kinks is not None:
        return "the theorems assume smooth costs, and this problem has a penalty"
    return None


def none_because(obstacle: str) -> Guarantees:
    return Guarantees({}, Connectivity(math.nan, math.nan, "unknown", "unknown"), obstacle)


def guarantees_for(
    theorems: Descent | Momentum | None, name: str, flat: FlatProblem, distribution: Distribution
) -> Guarantees:
    if theorems is None:
        return none_because(f"no bound is proven for {name}")
    if obstacle := beyond_the_theorems(flat):
        return none_because(obstacle)
    if has_finite_limits(flat):
        return none_because("the theorems assume no limits, and this problem has them")
    if not has_positive_lipschitz(flat):
        return none_because("the theorems need a positive lipschitz for every block")
    if has_zero_weight(flat):
        return none_because("the theorems need every weight to be nonzero")
    if not isinstance(distribution, ByBlocks | ByEdges):
        return none_because(
            f"no bound is proven for pairs from {type(distribution.sampler).__name__}"
        )
    lipschitz = scaled_lipschitz(flat)
    found = connectivity(distribution, lipschitz)
    nng = (bounds.NNG_CONVEX, bounds.NNG_STRONG)
    if isinstance(theorems, Momentum):
        return Guarantees({"nesterov": _momentum(flat, theorems)}, found)
    if is_fxys(distribution, lipschitz):
        fxy = bounds.FXY_CONVEX, bounds.FXY_STRONG
        sharp = bounds.SHARP_CONVEX, bounds.SHARP_STRONG
        return Guarantees({"fxy": fxy, "nng": nng, "sharp": sharp}, found)
    sharp = bounds.ANY_PAIRS_CONVEX, bounds.ANY_PAIRS_STRONG
    return Guarantees({"nng": nng, "sharp": sharp}, found)


def _momentum(flat: FlatProblem, momentum: Momentum) -> tuple[Entry, Entry]:
    if flat.convexity is not None and (flat.convexity > 0).all():
        return "Accelerated uses its form for mu > 0 here; see linear_bound", bounds.NESTEROV_STRONG
    no_mu = "Accelerated has a linear bound only when every block has a positive convexity"
    if momentum.restarts:
        return "restarts have no proven bound; use Accelerated(restart=False)", no_mu
    return bounds.NESTEROV_CONVEX, no_mu
