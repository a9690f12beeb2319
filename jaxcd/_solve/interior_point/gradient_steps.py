"""Gradient steps that bring blocks in R^n near the optimum for less than Newton steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import epsilon
from jaxcd._compat import control
from jaxcd._model.flat import FlatProblem
from jaxcd._solve.interior_point import tuning
from jaxcd._solve.projection.knapsack import Model, minimize_model
from jaxcd._trees import u32


class _Approach(NamedTuple):
    x: Array
    ahead: Array  # where the next gradient is taken
    age: Array  # steps since the last restart
    first_length: Array  # squared, in the norm of L
    going: Any
    steps: Array


def can_approach(flat: FlatProblem) -> bool:
    """Return whether there are constants, a fixed total and nothing else."""
    plain = not flat.limits and flat.kinks is None and flat.constraint.is_fixed_total
    return plain and flat.lipschitz is not None


def approach(flat: FlatProblem, x0: Array) -> tuple[Array, Array]:
    """Take steps of Nesterov's method in the norm of L, with restarts.

    Returns the steps taken too. The point is never worse than the nearest feasible one.
    """
    assert flat.lipschitz is not None
    none = jnp.asarray(0, u32)
    x0, _ = minimize_model(Model.distance_to(x0), flat.total, flat.limits)
    curvature_bound = jnp.broadcast_to(flat.lipschitz[:, None], x0.shape)

    # The wider the blocks, the more a Newton step costs, and the further it pays to go: from a
    # tenth of the digits at n = 2 to two thirds of them, the default tolerance, at n = 32.
    enough = epsilon(x0) ** (min(x0.shape[1] + 4, 36) / 27)

    def step(old: _Approach) -> _Approach:
        model = Model(old.ahead, flat.gradient(old.ahead), curvature_bound)
        x, _ = minimize_model(model, flat.total, flat.limits)
        length = (curvature_bound * (x - old.ahead) ** 2).sum()
        uphill = (curvature_bound * (x - old.ahead) * (x - old.x)).sum() < 0
        age = jnp.where(uphill, 0, old.age + 1)
        first = jnp.where(old.steps == 0, length, old.first_length)
        ahead = x + age / (age + 3) * (x - old.x)
        return _Approach(x, ahead, age, first, length > enough * first, old.steps + 1)

    zero = jnp.zeros((), x0.dtype)
    last = control.while_loop(
        lambda now: now.going & (now.steps < tuning.GRADIENT_STEPS_PER_GOOD * x0.shape[1]),
        step,
        _Approach(x0, x0, zero, zero, True, none),
    )
    return jnp.where(flat.value(last.x) <= flat.value(x0), last.x, x0), last.steps
