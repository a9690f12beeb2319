"""Verdicts where a cost's formula cancels, saturates or underflows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem, Status, costs
from jaxcd._compat.inspection.error_bounds import rounding_error

FORMULAS = {
    "cancels": (lambda x: jnp.log(1 + x), [1e-7, 1e-4, 3.0]),
    "expanded": (lambda x: x**2 - 2e3 * x + 1e6, [999.3, 1000.1, 2.0]),
    "saturates": (jax.vmap(jax.grad(jnp.tanh)), [0.3, 6.0, 12.0]),
    "underflows": (lambda x: 1e10 * x**-4.0, [2.0, 2e9, 4e9]),
    "summed": (lambda x: jnp.array([1, -2, 1], x.dtype) @ jnp.exp(x), [1.0, 1.001, 1.002]),
    "called": (lambda x: jax.nn.softplus(x) - jnp.maximum(x, 0), [0.5, 9.0, 30.0]),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_error_bound_holds_and_is_not_loose(name):
    function, points = FORMULAS[name]
    x = np.array(points) * np.random.default_rng(0).uniform(1, 1 + 1e-4, (200, 3))
    error = np.abs(jax.vmap(function)(jnp.float32(x)) - jax.vmap(function)(x))
    bound = jax.vmap(lambda x: rounding_error(function, x))(jnp.float32(x))
    assert (error <= bound).all()
    assert (bound.max(0) < 100 * error.max(0)).any()


@pytest.mark.parametrize("power", [2, 1.5])
def test_a_true_zero_has_no_error(power):
    slope = jax.vmap(jax.grad(lambda x: jax.nn.relu(1 - x) ** power))
    assert rounding_error(slope, jnp.array([0.5, 2.0])).astype(bool).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    ("cost", "params", "total", "cause"),
    [
        (lambda x, w: w * x**-3.0 / 3, [1, 2, 3, 4], 1e10, "underflow"),
        (lambda x, w: w * x**-3.0 / 3, [1, 2, 3, 4], 1e12, "underflow"),  # Only the values fall.
        (lambda x, a: -a * (1 - jnp.exp(-x)), [1, 3], 400, "underflow"),
        (lambda x, s: -jax.scipy.special.erf(x / s), [1, 3], 400, "underflow"),
        (lambda x, w: w / x**9, [1, 2, 3, 4], 1e5, ""),  # The denominator overflows.
        (lambda x, a: -a * jnp.tanh(x), [1, 3], 40, "saturate or cancel"),
        (lambda x, a: -a * x / (1 + x), [1, 2, 5], 3e7, "saturate or cancel"),
    ],
)
def test_slopes_that_are_lost_are_named(x64_off, cost, params, total, cause):
    problem = Problem(Blocks(cost, np.float32(params), lower=0), total)
    with pytest.warns(jaxcd.StatusWarning, match=f"STALLED.*cannot place x.*{cause}.*x64"):
        solution = jaxcd.solve(problem)
    assert solution.status == Status.STALLED and solution.residual > 1e-4


@pytest.mark.slow
def test_a_batch_tells_the_lost_slopes_from_the_others(x64_off):
    a = np.float32([1, 3])
    blocks = Blocks(lambda x, a: -a * (1 - jnp.exp(-x)), a, lower=0)
    found = jax.vmap(lambda total: jaxcd.solve(Problem(blocks, total)))(jnp.array([100.0, 400.0]))
    assert found.converged.tolist() == [True, False] and "underflow" in found.message
    np.testing.assert_allclose(found.x[0], 50 + np.log(3) / 2 * np.array([-1, 1]), rtol=1e-6)


def test_costs_that_are_truly_flat_succeed(x64_off):
    blocks = Blocks(lambda x, c: jnp.maximum(c - x, 0) ** 2, np.float32([1, 2, 3]), lower=0)
    for total in (6, 7, 400):
        solution = jaxcd.solve(Problem(blocks, total))
        assert solution.converged and solution.value < 1e-9


def test_the_total_places_one_saturated_block(x64_off):
    saturated = Blocks(lambda x, a: -a * (1 - jnp.exp(-x)), np.float32([1]), lower=0)
    solution = jaxcd.solve(Problem([saturated, costs.quadratic([1.0], c=[5.0])], 400))
    assert solution.converged
    np.testing.assert_allclose(np.concatenate(solution.x), [395, 5], rtol=1e-6)


@pytest.mark.parametrize(
    ("cost", "params", "total", "expected"),
    [
        (lambda x, g: -jnp.log(1 + g * x), [1, 2, 3, 4], 1e-4, [0, 0, 0, 1e-4]),
        (lambda x, w: w * (jnp.sqrt(1 + x**2) - 1), [1, 3], 4e-4, [3e-4, 1e-4]),
        (lambda x, c: x**2 - 2 * c * x + c**2, [1e5, 1.1e5], 2.1e5, [1e5, 1.1e5]),
    ],
)
def test_noise_in_the_values_is_no_sign_of_concavity(x64_off, cost, params, total, expected):
    solution = jaxcd.solve(Problem(Blocks(cost, np.float32(params), lower=0), total))
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected, rtol=1e-5)


def test_a_hessian_that_underflows_is_no_sign_of_concavity(x64_off):
    """On JAX 0.7.2 its positive term holds x⁻⁶, and its negative one only x⁻⁴."""
    w = np.float32([1, 8, 27])
    solution = jaxcd.solve(Problem(Blocks(lambda x, w: w / x**2, w, lower=0), 6e7))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1e7, 2e7, 3e7], rtol=1e-4)


def test_a_ripple_that_no_far_point_shows_is_concave(x64_off):
    rippled = Blocks(lambda x, a: a * x**2 + jnp.cos(40 * x) / 100, np.ones(4), lower=-2, upper=2)
    with pytest.warns(jaxcd.StatusWarning, match="NOT_CONVEX"):
        jaxcd.solve(Problem(rippled, 0))


def test_noisy_slopes_that_still_place_x_succeed():
    a = np.array([100.0, 200, 300, 400])
    blocks = Blocks(lambda x, a: -a * jnp.tanh(x / (a / 1000)), a, lower=0)
    solution = jaxcd.solve(Problem(blocks, 10))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, 2, 3, 4], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda a: costs.log_utility(np.ones(1), scale=a),
        lambda a: costs.entropy(a),
        *(
            pytest.param(make, marks=pytest.mark.slow)
            for make in (
                lambda a: costs.reciprocal(a),
                lambda a: costs.exponential(a, 2.0, lower=0),
                lambda a: costs.power(a, 3.0),
                lambda a: costs.entropy(a, penalty=jaxcd.penalties.l1(0.5)),
            )
        ),
    ],
)
def test_the_derivative_at_a_factor_of_zero_is_that_from_the_right(make):
    def outcome(a):
        blocks = {"x": make(a[None]), "y": costs.quadratic([2.0], c=[1.5])}
        solution = jaxcd.solve(Problem(blocks, 3))
        return jnp.stack([solution.value, solution.x["y"][0], solution.price])

    with_slope = jax.jit(lambda a: jax.jvp(outcome, (a,), (1.0,)))
    (value, slope), step = with_slope(0.0), 1e-9
    np.testing.assert_allclose(slope, (with_slope(step)[0] - value) / step, rtol=1e-4)
    assert np.abs(slope).min() > 0.1
