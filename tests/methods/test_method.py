import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Status, StatusWarning
from tests import oracles


class Plain(NamedTuple):
    x: jax.Array


@dataclasses.dataclass(frozen=True)
class OwnDescent(jaxcd.Method):
    rate: jax.Array
    project: bool = True

    def init(self, problem, key, x0=None):
        return Plain(x0)

    def step(self, problem, state):
        x = state.x - self.rate * jax.grad(problem.value)(state.x)
        return Plain(problem.project(x) if self.project else x)


def test_a_users_method_needs_no_driver_changes(key):
    problem = oracles.quadratic([1, 2], [3, 0])
    np.testing.assert_allclose(jaxcd.solve(problem, method=OwnDescent(0.5)).x, [1, -1])
    moved = jax.vmap(lambda rate: jaxcd.run(problem, key, 1, method=OwnDescent(rate)).x)
    np.testing.assert_allclose(moved(jnp.array([0.2, 0.4])), [[0.3, -0.3], [0.6, -0.6]])
    with pytest.warns(StatusWarning, match="misses the total"):
        jaxcd.estimate(problem, key, 5, 2, method=OwnDescent(0.5, project=False))


class Counting(NamedTuple):
    x: jax.Array
    steps: jax.Array


@dataclasses.dataclass(frozen=True)
class GivesUp(jaxcd.Method):
    def init(self, problem, key, x0=None):
        return Counting(x0, jnp.int32(0))

    def step(self, problem, state):
        return Counting(state.x, state.steps + 1)

    def state_status(self, state):
        return jnp.where(state.steps > 40, Status.UNBOUNDED, Status.SUCCESS)


@pytest.mark.slow
def test_a_methods_own_status_is_reported(key):
    problem = oracles.quadratic([1, 2], [3, 0])
    with pytest.warns(StatusWarning, match="UNBOUNDED"):
        assert jaxcd.solve(problem, method=GivesUp()).steps == 64  # checked every 32 steps
    assert jaxcd.run(problem, key, 40, method=GivesUp(), record_at=[]).status == Status.SUCCESS
    with pytest.warns(StatusWarning, match="UNBOUNDED"):
        jaxcd.run(problem, key, 41, method=GivesUp(), record_at=[])
