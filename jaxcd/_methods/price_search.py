"""The deterministic solver."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import PyTree, conventional
from jaxcd._methods import bracketed_search, interior_point
from jaxcd._methods.method import Method, first_iterate
from jaxcd._methods.traits import Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.problem import Problem, flat_of, layout_of

_MAX_STEPS = 300  # twice what bisecting a price and a barrier down to rounding can take


@dataclasses.dataclass(frozen=True)
class PriceSearch(Method):
    """A safeguarded Newton search for the price λ at which the blocks add up to the total.

    For scalar blocks it keeps the price and every block in a bracket, so it converges for any
    convex cost: linear, tied, kinked or infinitely steep. For blocks in R^n, whose costs must be
    twice differentiable, it takes interior-point Newton steps of O(N n³) work. It needs no
    constants and ignores the key.
    """

    def gradients_per_step(self, problem: Problem) -> int:
        return problem.num_blocks

    @conventional
    def init(self, problem: Problem, key: Array | None = None, x0: PyTree = None) -> Any:
        return _search_for(problem).begin(*first_iterate(problem, x0))

    @conventional
    def step(self, problem: Problem, state: Any) -> Any:
        return _search_for(problem).advance(flat_of(problem), state)

    @conventional
    def position(self, problem: Problem, state: Any) -> PyTree:
        return layout_of(problem).split(state.x)

    def state_status(self, state: Any) -> Any:
        return state.status

    def _traits(self, problem: Problem) -> Traits:
        return Traits(
            steps_between_checks=1,
            max_steps=_MAX_STEPS,
            patience=_MAX_STEPS,
            start=_any_feasible_point,
            meets_total=not problem.total.ndim,
            newton_type=True,
            if_stalled="Blocks of several goods need costs that are twice differentiable."
            * problem.total.ndim,
        )


def _any_feasible_point(flat: FlatProblem) -> Array:
    """Any serves Newton's method, and this one takes no search."""
    if not flat.limits:
        return flat.start(None)
    zero = flat.limits.clip(jnp.zeros(flat.shape, flat.dtype))
    return flat.constraint.fill(zero, *flat.limits.box)


def _search_for(problem: Problem) -> Any:
    return interior_point if problem.total.ndim else bracketed_search
