"""The deterministic solver, which is one of two Newton methods: `price/` or `interior_point/`.

Either may pass through infinite slopes and distant points, so it alone can tell when it has failed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat.derivatives import refusing_derivatives
from jaxcd._compat.settings import with_standard_settings
from jaxcd._execution.method import UserCode, advice_on_kinks, has_own_steps
from jaxcd._model.constraints.rows import LinearRows
from jaxcd._model.flat import FlatProblem
from jaxcd._model.slack import and_its_slack, with_slack
from jaxcd._problem.problem import (
    Problem,
    conform,
    first_iterate,
    flat_of,
    has_separable_costs,
    layout_of,
)
from jaxcd._solve.interior_point import method as interior_point
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.interior_point.gradient_steps import approach, can_approach
from jaxcd._solve.optimality.certificate import Certificate
from jaxcd._solve.price import bracketing
from jaxcd._solve.projection.feasible import project
from jaxcd._solve.termination import Check, Checker, Checks, Solver, Termination, certifier
from jaxcd._trees import PyTree, select, u32

_AT_ROUNDING = 16  # in units of ε: a residual that one more step would not improve
_NO_DERIVATIVE = (
    "The steps of a Newton search have no useful derivative. Differentiate solve(problem), "
    "whose derivatives come from the optimality conditions."
)


@dataclasses.dataclass(frozen=True)
class PriceSearch(Solver):
    """A safeguarded Newton search for the price λ at which the blocks add up to the total.

    For scalar blocks, and goods that do not interact, it keeps the price and every entry in a
    bracket, so it converges for any convex cost: linear, tied, kinked or infinitely steep. Goods
    that interact, and further constraints, take an interior-point method. Where goods
    interact, costs must be twice differentiable, with any kinks given as a `penalty`. It needs no
    constants and ignores the key.

    Examples:
        >>> import jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
        >>> round(float(jaxcd.solve(problem, method=jaxcd.PriceSearch()).price), 3)
        3.0
    """

    def gradients_per_step(self, problem: Problem) -> int:
        return problem.num_blocks

    @with_standard_settings
    def init(self, problem: Problem, key: Array | None = None, x0: PyTree = None) -> Any:
        return self._termination(problem).begin(problem, x0)

    @with_standard_settings
    def step(self, problem: Problem, state: Any) -> Any:
        return self._termination(problem).advance(flat_of(problem), state)

    @with_standard_settings
    def position(self, problem: Problem, state: Any) -> PyTree:
        return layout_of(problem).split(self._termination(problem).position(problem, state))

    def state_status(self, state: Any) -> Any:
        return state.status

    def _user_code(self) -> UserCode | None:
        return super()._user_code() if has_own_steps(self, PriceSearch) else None

    def _before_differentiating(self, inputs: Any) -> Any:
        return refusing_derivatives(inputs, _NO_DERIVATIVE)

    def _termination(self, problem: Problem) -> "_Bracketing | _InteriorPoint":
        checks = Checks(1, tuning.MAX_STEPS, tuning.MAX_STEPS)
        if has_separable_costs(problem) and not problem.constraints:
            return _Bracketing(checks)
        return _InteriorPoint(checks._replace(advice=advice_on_kinks(problem)))


class _Bracketing(Termination):
    """The search in `price/`, for one total and goods that do not interact."""

    def aim(self, x: Array) -> float:
        """One more step gains many digits, so it is taken unless they are all there."""
        return _AT_ROUNDING * epsilon(x)

    def start(self, flat: FlatProblem, x0: Array | None) -> Array:
        """Any feasible point serves, so the cheapest is taken."""
        if x0 is None and flat.limits and flat.constraint.is_fixed_total:
            return flat.total.fill(flat.limits.nearest_to_zero, *flat.limits.box)
        return project(flat, flat.limits.nearest_to_zero if x0 is None else x0)

    def begin(self, problem: Problem, x0: PyTree) -> Any:
        flat, x = first_iterate(problem, x0)
        return bracketing.begin(with_slack(flat), and_its_slack(flat, x))

    def advance(self, flat: FlatProblem, state: Any) -> Any:
        return bracketing.advance(with_slack(flat), state)

    def position(self, problem: Problem, state: Any) -> Array:
        return state.x[: problem.num_blocks]

    def checker(self, flat: FlatProblem, start: Array, tol: Array) -> Checker:
        certified = certifier(flat, start, tol)
        return lambda last, x, _: last._replace(x=x, certificate=certified(x))


class _InteriorPoint(Termination):
    """The method in `interior_point/`, which certifies its own points at the prices it finds."""

    schedule = "scan"  # Its time goes into matrices, for which XLA has libraries.

    def start(self, flat: FlatProblem, x0: Array | None) -> Array:
        """The method needs no feasible point, so only the limits are kept."""
        return flat.limits.nearest_to_zero if x0 is None else flat.limits.clip(x0)

    def handed_over(self, start: Array, warm: bool) -> Array | None:
        return start if warm else None

    def begin(self, problem: Problem, x0: PyTree) -> "_WithRows":
        """A start is warm if it is given, or if gradient steps have brought it near."""
        flat = flat_of(problem)
        warm = x0 is not None
        x = self.start(flat, flat.layout.join(conform(problem, x0, "x0")) if warm else None)
        x, gradients = approach(flat, x) if can_approach(flat) else (x, jnp.asarray(0, u32))
        posed = flat.in_rows()
        search = interior_point.begin(posed, x, warm or can_approach(flat))
        return _WithRows(search._replace(repeats=gradients), posed.rows)

    def advance(self, flat: FlatProblem, state: "_WithRows") -> "_WithRows":
        posed = dataclasses.replace(flat, constraint=state.rows)
        return _WithRows(interior_point.advance(posed, state.search), state.rows)

    def position(self, problem: Problem, state: "_WithRows") -> Array:
        if (flat := flat_of(problem)).has_rows:
            return state.x
        # An interior point meets the total only at the end, but a total is easy to restore.
        restored = flat.sum.fixed_near(state.x).fill(state.x, *flat.limits.box)
        return jnp.where(jnp.isfinite(state.search.certificate.residual), state.x, restored)

    def checker(self, flat: FlatProblem, start: Array, tol: Array) -> Checker:
        def check(last: Check, x: Array, state: _WithRows) -> Check:
            own = state.search.certificate
            price = own.price.reshape(last.certificate.price.shape)
            return last._replace(x=x, certificate=own._replace(price=price))

        return check

    def last_certificate(self, flat: FlatProblem, last: Check, tol: Array) -> Certificate:
        if flat.has_rows:
            return last.certificate
        # A total has a certificate for any point, and a rule for its price where many would fit.
        own = last.certificate
        fitted = certifier(flat, last.x, tol)(last.x)
        return select((fitted.residual <= tol) | ~(own.residual <= tol), fitted, own)


class _WithRows(NamedTuple):
    """The search's state, with the matrix, so that the matrix is put together only once."""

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
