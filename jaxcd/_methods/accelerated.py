"""The pair method with Nesterov's momentum, at O(n) work a step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._arrays.floats import quotient
from jaxcd._arrays.reductions import block_sum
from jaxcd._compat import control
from jaxcd._compat.internals import outside_transformations
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._execution.block_rule import BlockRule, DrawnBlocks, Updated
from jaxcd._execution.method import Momentum, refuse_penalty
from jaxcd._methods.block_method import refuse_own_update
from jaxcd._methods.pair_method import WithSampling
from jaxcd._methods.steps.pair import along_the_trade
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import families_of, has_limits
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._sampling.distributions import (
    Sampling,
    check_fit,
    check_kind,
    is_built_in,
)
from jaxcd._sampling.network.traced import constants, gamma_and_nu, inputs_of
from jaxcd._sampling.sampler import Sampler, Weighted
from jaxcd._solve.projection.feasible import rebalance
from jaxcd._trees import PyTree, is_traced, select, static, struct, u32

_LARGEST_ALPHA = 1 - 1e-6  # α = 1, at N = 2 and μ = 1, would make s exactly 0
# A pass is N - 1 steps. Testing for a restart costs half a pass of gradients, so this many passes
# lie between tests.
_PASSES_PER_RESTART_TEST = 4
# With a known μ no test is due. 1/s grows by at most e² a pass, and so stays within float32.
_PASSES_PER_RESCALING = 16


@dataclasses.dataclass(frozen=True)
class Accelerated(WithSampling):
    """The pair method with momentum, which needs about √μ times the steps of `Pairwise`.

    If every block has a positive `convexity` it uses the form for μ > 0, and otherwise the form
    for μ = 0. It needs `lipschitz`, refuses limits, and is not monotone.

    Args:
        restart: In the form for μ = 0, test every few passes whether the momentum points
            uphill, and drop it if so. That recovers a linear rate, but has no proven bound.
        sampling: `"lipschitz"`, `"uniform"`, a `Graph` or `Weighted` pairs. For any but the first,
            the momentum is tuned to the constants γ and ν of `theory.analyze`. They are found on
            the host, also under `jit`, and derivatives hold them fixed. So a `Graph` prevents
            `jax.export`.

    Examples:
        >>> import jax, jaxcd
        >>> problem, key = jaxcd.datasets.random_quadratic(20, seed=0, mu=1e-3), jax.random.key(0)
        >>> plain = jaxcd.run(problem, key, 2000)
        >>> fast = jaxcd.run(problem, key, 2000, method=jaxcd.Accelerated())
        >>> bool(fast.values[-1] < plain.values[-1])
        True
    """

    restart: bool = True
    sampling: Sampling = "lipschitz"

    def __post_init__(self) -> None:
        check_kind(self.sampling)
        if isinstance(self.sampling, Sampler) and not is_built_in(self.sampling, Weighted):
            raise ValueError(
                "Accelerated needs independent pairs whose chances are known, which "
                f"{type(self.sampling).__name__} lacks. Use 'lipschitz', 'uniform', a Graph or "
                "Weighted."
            )

    def __repr__(self) -> str:
        # Saved studies know their method by this text, so the default sampling stays out of it.
        sampling = "" if self._sampling() == "lipschitz" else f", sampling={self.sampling!r}"
        return f"{type(self).__qualname__}(restart={self.restart!r}{sampling})"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_fit(self._sampling(), problem)
        refuse_own_update(self)
        refuse_penalty(self, problem, "Use Pairwise, MultiBlock or solve(problem).")
        if problem.total is None or problem.constraints:
            raise ValueError(
                "Accelerated needs a fixed total and no other constraint: momentum would carry x "
                "past a bound. Use MultiBlock or solve(problem), or Pairwise for a range."
            )
        for where, family in families_of(problem.blocks):
            if has_limits(family):
                raise ValueError(
                    f"Accelerated cannot keep limits, and {where} has them: momentum would carry "
                    "x outside. Use Pairwise, MultiBlock or solve(problem)."
                )
            if family.lipschitz is None:
                raise ValueError(
                    f"Accelerated needs lipschitz, and {where} has none. Give it, or use Pairwise."
                )
            known = family.weight is not None and not is_traced(family.weight)
            if known and self._sampling() != "lipschitz" and not np.all(family.weight):
                raise ValueError(
                    f"Accelerated with other pairs needs nonzero weights, and {where} has a 0: "
                    "such a block passes nothing on. Use Pairwise."
                )

    def _before_a_call(self, problem: Problem) -> None:
        """Ctrl-C would not reach the thread in which the program asks for γ and ν."""
        if self._sampling() != "lipschitz" and not is_traced(self, problem):
            with outside_transformations():
                leaves, structure = jax.tree.flatten(_network_of(self, problem))
                constants(structure, *map(np.asarray, leaves))

    def _rule(self, problem: Problem, flat: FlatProblem) -> BlockRule:
        if self._sampling() == "lipschitz":
            nu = jnp.asarray(flat.num_blocks - 1, flat.dtype)
            return _MomentumRule(nu, jnp.ones_like(nu), self.restart)
        gamma, nu = gamma_and_nu(self._distribution(flat), flat)
        return _MomentumRule(nu, nu * gamma, self.restart)

    def _theorems(self) -> Momentum:
        return Momentum(self.restart)


@jitted_for_one_pass
def _network_of(method: Accelerated, problem: Problem) -> Any:
    flat = flat_of(problem)
    return inputs_of(method._distribution(flat), flat)


class _Rows(NamedTuple):
    u: Array
    v: Array


class _Scalars(NamedTuple):
    inverse_s: Array
    steps: Array  # since the last refresh
    nu: Array
    kappa: Array | None  # 1 / (ν α); infinite or None for the form with μ = 0
    growth: Array | None  # of 1/s in a step, relative to itself: 2α / (1 - α)
    first_t: Array  # for μ = 0, t at the last refresh
    remainder: Array  # what 1/s (μ > 0) or t (μ = 0) would lose to rounding, kept apart
    repeats: Array


class _Coefficients(NamedTuple):
    """The scalars of one step."""

    inverse_s: Array
    gain: Array
    remainder: Array


@struct
class _MomentumRule(BlockRule):
    """Nesterov's method, stored so that a step touches only its pair.

    The mean of the pair step is -W ∇f, and its mean square in the norm of W⁺ is at most
    ν ∇fᵀ W ∇f (see `_sampling/network/connectivity.py`). So it is as in uniform coordinate descent
    on ν coordinates, whose acceleration carries over. For the pairs of Fang, Xu and Ying,
    ν = 1/γ = N - 1. With D(y) the plain step at y, and z⁰ = x⁰:

                  μ > 0, α = √(μ γ / ν)              μ = 0, θ⁰ = 1 / ν
        y         (x + α z) / (1 + α)                (1 - θ) x + θ z
        x⁺        y + D(y)                           y + D(y)
        z⁺        (1 - α) z + α y + D(y) / (ν α)     z + D(y) / (ν θ)

    and θ⁺ solves θ⁺² = (1 - θ⁺) θ². Apart from D, this is the same scalar map for every block.
    One combination u of x and z is fixed by the map, and the difference x - u shrinks by a
    scalar factor. So store u and v with x = u + s v, and change only s:

        u         (x + z) / 2                        z
        factor    (1 - α) / (1 + α)                  1 - θ
        gain      (1 + 1 / (ν α)) / 2                1 / (ν θ)

    After s has taken its factor, y = u + s v. Then u += gain · D and v += (1 - gain) D / s.
    """

    nu: Array
    mixing: Array  # ν γ, which is 1 if all pairs can trade as FXY's do, and small on a long ring
    restart: bool = static()

    def begin(self, flat: FlatProblem, x: Array) -> tuple[_Rows, _Scalars]:
        one = jnp.ones((), x.dtype)
        none = jnp.asarray(0, u32)
        nu = self.nu
        kappa = None
        growth = None
        if flat.convexity is not None and flat.lipschitz is not None:
            mu = (flat.convexity / flat.lipschitz).min() * self.mixing
            alpha = jnp.minimum(jnp.sqrt(jnp.where(mu > 0, mu, 1)) / nu, _LARGEST_ALPHA)
            kappa = jnp.where(mu > 0, 1 / (nu * alpha), jnp.inf)
            growth = 2 * alpha / (1 - alpha)
        scalars = _Scalars(one, none, nu, kappa, growth, nu, 0 * one, none)
        return _Rows(x, jnp.zeros_like(x)), scalars

    def iterate(self, rows: _Rows, shared: _Scalars) -> Array:
        return rows.u + rows.v / shared.inverse_s

    def repeats(self, shared: _Scalars) -> Array:
        return shared.repeats

    def update(self, blocks: DrawnBlocks, rows: tuple[_Rows, ...], shared: _Scalars) -> Updated:
        inverse_s, gain, remainder = _by_form(shared, _strong_form, _convex_form)
        i, j = blocks
        s = 1 / inverse_s
        t = quotient(*along_the_trade(blocks, tuple(u + s * v for u, v in rows)))
        step = (-j.coefficient * t, i.coefficient * t)
        lag = (1 - gain) * inverse_s
        moved = tuple(
            _Rows(u + gain * d, v + lag * d) for (u, v), d in zip(rows, step, strict=True)
        )
        steps = shared.steps + 1
        return moved, shared._replace(inverse_s=inverse_s, steps=steps, remainder=remainder)

    def lyapunov_term(
        self, flat: FlatProblem, rows: _Rows, shared: _Scalars, optimum: Array
    ) -> Array:
        """Return μ/2 ‖z - x*‖² in the norm of L. For μ = 0, ν θ² / γ takes the place of μ.

        That is the term of the proof, with the norm of W⁺ replaced by its bound.
        """
        lag, mu = _by_form(
            shared,
            lambda shared: (1 / shared.inverse_s, 1 / shared.kappa**2),
            lambda shared: (0 * shared.nu, (shared.nu / _inverse_theta(shared)) ** 2),
        )
        error = rows.u - lag * rows.v - optimum
        assert flat.lipschitz is not None
        return mu / (2 * self.mixing) * (block_sum(error * error) * flat.lipschitz).sum()

    def period(self, flat: FlatProblem) -> int:
        # At N = 2, α can be near 1, and 1/s then grows by 1e6 a step.
        often = flat.convexity is None or flat.num_blocks == 2
        passes = _PASSES_PER_RESTART_TEST if often else _PASSES_PER_RESCALING
        return passes * (flat.num_blocks - 1)

    def refresh(self, flat: FlatProblem, rows: _Rows, shared: _Scalars) -> tuple[PyTree, PyTree]:
        """Fold s into v before it underflows, undo drift in the total, and restart if due."""
        tangent = flat.total.tangent
        x = rebalance(flat, self.iterate(rows, shared))
        v = tangent(rows.v / shared.inverse_s)
        rescaled = shared._replace(
            inverse_s=jnp.ones_like(shared.inverse_s),
            steps=jnp.zeros_like(shared.steps),
            first_t=_inverse_theta(shared),
            remainder=jnp.zeros_like(shared.remainder),
        )
        if not self.restart:
            return _Rows(x - v, v), rescaled

        def test_momentum(shared: _Scalars) -> tuple[PyTree, PyTree]:
            uphill = (tangent(flat.gradient(x)) * v).sum() < 0  # the momentum z - x is -v
            counted = shared._replace(repeats=shared.repeats + u32((flat.num_blocks + 1) // 2))
            restarted = (_Rows(x, jnp.zeros_like(x)), counted._replace(first_t=shared.nu))
            return select(uphill, restarted, (_Rows(x - v, v), counted))

        return _by_form(rescaled, lambda shared: (_Rows(x - v, v), shared), test_momentum)


def _by_form(shared: _Scalars, strong: Any, convex: Any) -> Any:
    if shared.kappa is None:
        return convex(shared)
    return control.cond(shared.kappa < jnp.inf, strong, convex, shared)


def _strong_form(shared: Any) -> _Coefficients:
    increment = shared.growth * shared.inverse_s + shared.remainder
    inverse_s = shared.inverse_s + increment
    # Kahan's summation: in float32 the increments can be far below the last digit.
    lost = increment - (inverse_s - shared.inverse_s)
    return _Coefficients(inverse_s, (1 + shared.kappa) / 2, lost)


def _convex_form(shared: _Scalars) -> _Coefficients:
    """With t = 1/θ the recurrence reads t⁺ (t⁺ - 1) = t².

    So the product of the factors 1 - θ since the last refresh telescopes to t₀ (t₀ - 1) / t²,
    and t⁺ = t + 1/2 + 1 / (2 (√(1 + 4t²) + 2t)).
    """
    t = _inverse_theta(shared)
    first = shared.first_t
    # At the very start with N = 2, t₀ = 1; but v = 0 there, so any positive s will do.
    inverse_s = t**2 / (first * jnp.maximum(first - 1, 0.25))
    beyond_half = 0.5 / (jnp.sqrt(1 + 4 * t**2) + 2 * t)
    return _Coefficients(inverse_s, t / shared.nu, shared.remainder + beyond_half)


def _inverse_theta(shared: _Scalars) -> Array:
    return shared.first_t + shared.steps.astype(shared.first_t.dtype) / 2 + shared.remainder
