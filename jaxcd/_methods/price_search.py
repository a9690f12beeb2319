"""The deterministic solver."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import PyTree, conventional
from jaxcd._methods import interior_point
from jaxcd._methods.method import Method, advice_on_kinks, first_iterate
from jaxcd._methods.traits import Traits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.linear.rows import LinearRows
from jaxcd._problem.problem import Problem, flat_of, has_separable_costs, layout_of
from jaxcd._solve.certificate import Certificate
from jaxcd._solve.interior_point import search as row_search
from jaxcd._solve.price import search as bracketed_search
from jaxcd._solve.projection import project
from jaxcd._solve.slack import and_its_slack, with_slack

_MAX_STEPS = 300  # twice what bisecting a price and a barrier down to rounding can take


@dataclasses.dataclass(frozen=True)
class PriceSearch(Method):
    """A safeguarded Newton search for the price λ at which the blocks add up to the total.

    For scalar blocks, and goods that do not interact, it keeps the price and every entry in a
    bracket, so it converges for any convex cost: linear, tied, kinked or infinitely steep. Goods
    that interact, and further constraints, take interior-point Newton steps. Where goods
    interact, costs must be twice differentiable, with any kinks given as a `penalty`. It needs no
    constants and ignores the key.
    """

    def gradients_per_step(self, problem: Problem) -> int:
        return problem.num_blocks

    @conventional
    def init(self, problem: Problem, key: Array | None = None, x0: PyTree = None) -> Any:
        flat, x = first_iterate(problem, x0)
        search, posed = _search_for(flat)
        state = search.begin(posed, and_its_slack(flat, x))
        return _WithRows(state, posed.constraint) if posed.has_rows else state

    @conventional
    def step(self, problem: Problem, state: Any) -> Any:
        search, posed = _search_for(flat_of(problem))
        if not posed.has_rows:
            return search.advance(posed, state)
        posed = dataclasses.replace(posed, constraint=state.rows)
        return _WithRows(search.advance(posed, state.search), state.rows)

    @conventional
    def position(self, problem: Problem, state: Any) -> PyTree:
        return layout_of(problem).split(state.x)

    def state_status(self, state: Any) -> Any:
        return state.status

    def _traits(self, problem: Problem) -> Traits:
        bracketed = has_separable_costs(problem) and not problem.constraints
        return Traits(
            steps_between_checks=1,
            max_steps=_MAX_STEPS,
            patience=_MAX_STEPS,
            start=_first_point,
            meets_total=bracketed or bool(problem.constraints),
            newton_type=True,
            certificate=_own_certificate if problem.constraints else None,
            if_stalled="" if bracketed else advice_on_kinks(problem),
        )


class _WithRows(NamedTuple):
    """The matrix is part of the state, so that it is put together only once."""

    search: row_search.Interior
    rows: LinearRows

    @property
    def x(self) -> Array:
        return self.search.x

    @property
    def status(self) -> Array:
        return self.search.status

    @property
    def repeats(self) -> Array:
        return self.search.repeats


def _first_point(flat: FlatProblem, x0: Array | None) -> Array:
    """Any feasible point serves Newton's method, and with several constraints any point at all."""
    near = flat.limits.clip(jnp.zeros(flat.shape, flat.dtype) if x0 is None else x0)
    if flat.has_rows:
        return near
    if x0 is not None or not flat.limits or not flat.has_fixed_total:
        return project(flat, near if x0 is None else x0)
    return flat.constraint.fill(near, *flat.limits.box)


def _own_certificate(state: Any) -> Certificate:
    return state.search.certificate


def _search_for(flat: FlatProblem) -> tuple[Any, FlatProblem]:
    """The module that searches, and the problem in the form that it takes."""
    flat = with_slack(flat)
    if flat.has_rows:
        return row_search, flat
    if flat.separable:
        return bracketed_search, flat
    if flat.kinks is None:
        return interior_point, flat
    return row_search, dataclasses.replace(flat, constraint=LinearRows.of_total(flat.constraint))
