"""The deterministic solver."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.reductions import anywhere
from jaxcd._compat.settings import conventional
from jaxcd._execution.method import Method, advice_on_kinks, first_iterate
from jaxcd._methods.traits import Traits
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._problem.problem import Problem, flat_of, has_separable_costs, layout_of
from jaxcd._solve.interior_point import search as interior_point
from jaxcd._solve.interior_point.gradient_steps import approach
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.price import search as bracketed_search
from jaxcd._solve.projection.feasible import project
from jaxcd._trees import PyTree

_MAX_STEPS = 300  # twice what bisecting a price and a barrier down to rounding can take


@dataclasses.dataclass(frozen=True)
class PriceSearch(Method):
    """A safeguarded Newton search for the price λ at which the blocks add up to the total.

    For scalar blocks, and goods that do not interact, it keeps the price and every entry in a
    bracket, so it converges for any convex cost: linear, tied, kinked or infinitely steep. Goods
    that interact, and further constraints, take an interior-point method. Where goods
    interact, costs must be twice differentiable, with any kinks given as a `penalty`. It needs no
    constants and ignores the key.
    """

    def gradients_per_step(self, problem: Problem) -> int:
        return problem.num_blocks

    @conventional
    def init(self, problem: Problem, key: Array | None = None, x0: PyTree = None) -> Any:
        flat, x = first_iterate(problem, x0)
        if _is_bracketed(flat):
            return bracketed_search.begin(with_slack(flat), and_its_slack(flat, x))
        x, work = approach(flat, x)
        posed = flat.in_rows()
        search = interior_point.begin(posed, x, warm=anywhere(x != _origin(flat)))
        return _WithRows(search._replace(repeats=work), posed.rows)

    @conventional
    def step(self, problem: Problem, state: Any) -> Any:
        if _is_bracketed(flat := flat_of(problem)):
            return bracketed_search.advance(with_slack(flat), state)
        posed = dataclasses.replace(flat, constraint=state.rows)
        return _WithRows(interior_point.advance(posed, state.search), state.rows)

    @conventional
    def position(self, problem: Problem, state: Any) -> PyTree:
        flat, x = flat_of(problem), state.x
        if not _is_bracketed(flat) and not flat.has_rows:
            # An interior point meets the total only at the end, but a total is easy to restore.
            total = flat.sum.fixed_near(x)
            certified = jnp.isfinite(state.search.certificate.residual)
            x = jnp.where(certified, x, total.fill(x, *flat.limits.box))
        return layout_of(problem).split(x)

    def state_status(self, state: Any) -> Any:
        return state.status

    def _traits(self, problem: Problem) -> Traits:
        bracketed = has_separable_costs(problem) and not problem.constraints
        return Traits(
            steps_between_checks=1,
            max_steps=_MAX_STEPS,
            patience=_MAX_STEPS,
            start=_first_point,
            meets_total=True,
            newton_type=True,
            certificate=None if bracketed else _own_certificate,
            if_stalled="" if bracketed else advice_on_kinks(problem),
        )


class _WithRows(NamedTuple):
    """The matrix is part of the state, so that it is put together only once."""

    search: interior_point.Interior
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


def _is_bracketed(flat: FlatProblem) -> bool:
    return flat.separable and not flat.has_rows


def _origin(flat: FlatProblem) -> Array:
    return flat.limits.clip(jnp.zeros(flat.shape, flat.dtype))


def _first_point(flat: FlatProblem, x0: Array | None) -> Array:
    """Any feasible point serves the bracketed search, and any point at all the other method."""
    if not _is_bracketed(flat):
        return _origin(flat) if x0 is None else flat.limits.clip(x0)
    if x0 is not None or not flat.limits or not flat.constraint.is_fixed_total:
        return project(flat, _origin(flat) if x0 is None else x0)
    return flat.total.fill(_origin(flat), *flat.limits.box)


def _own_certificate(state: Any) -> Certificate:
    return state.search.certificate
