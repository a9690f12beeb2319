import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd import costs

A, LIMITS = np.array([0.5, 2.0]), {"lower": 0.2, "upper": 3.0}


COSTS = {
    "quadratic": (
        lambda: costs.quadratic(A, 1, slope=2, offset=3, **LIMITS),
        lambda x: A / 2 * (x - 1) ** 2 + 2 * x + 3,
    ),
    "logistic": (
        lambda: costs.logistic(A, -3, 1, 2, **LIMITS),
        lambda x: A / 2 * (x - 1) ** 2 + jnp.log(1 + jnp.exp(-3 * (x - 2))),
    ),
    "linear": (lambda: costs.linear(A, **LIMITS), lambda x: A * x),
    "log_utility": (lambda: costs.log_utility(A, 2, **LIMITS), lambda x: -2 * jnp.log(A + x)),
    "entropy": (lambda: costs.entropy(A, **LIMITS), lambda x: x * jnp.log(x / A)),
    "reciprocal": (lambda: costs.reciprocal(A, **LIMITS), lambda x: A / x),
    "exponential": (lambda: costs.exponential(A, -2, **LIMITS), lambda x: A * jnp.exp(-2 * x)),
    "power": (lambda: costs.power(A, 1.5, **LIMITS), lambda x: A * x**1.5),
}


@pytest.mark.parametrize("name", COSTS)
def test_cost_has_its_formula_and_true_constants(name):
    blocks, formula = COSTS[name][0](), COSTS[name][1]
    grid = jnp.linspace(0.2, 3, 141)[:, None] * jnp.ones(2)

    def derivatives(cost):
        def slope(x):
            return jax.grad(lambda x: cost(x).sum())(x)

        return jax.jit(lambda x: (cost(x), *jax.jvp(slope, (x,), (jnp.ones_like(x),))))(grid)

    ours = derivatives(jax.vmap(lambda x: jax.vmap(blocks.cost)(x, blocks.params)))
    np.testing.assert_allclose(ours, derivatives(formula), atol=1e-10)
    np.testing.assert_allclose(blocks.lipschitz, ours[2].max(0), rtol=1e-9)
    assert (blocks.convexity <= ours[2].min(0) * (1 + 1e-9)).all()


def test_cost_with_an_infinite_slope_claims_no_lipschitz_constant():
    assert costs.entropy(A).lipschitz is None
    assert costs.entropy(A, lower=-1).lower == 0
    assert costs.linear(A).lipschitz is None
