"""Derivatives through studies, against finite differences of the fast loops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Accelerated, MultiBlock, Pairwise, Projected
from jaxcd._results.recording import cut_intervals
from tests.oracles import Relaxed, mixed_case, quadratic

A, C = np.array([1.0, 2, 3, 4]), np.array([1.0, -2, 5, 0])


def assert_derivatives(function, point, seed=0, tolerance=1e-6):
    rng = np.random.default_rng(seed)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)
    compiled = jax.jit(function)
    ahead, behind = (
        compiled(jax.tree.map(lambda a, d, h=h: a + h * d, point, direction)) for h in (1e-6, -1e-6)
    )
    expected = float(ahead - behind) / 2e-6
    value, gradient = jax.jit(jax.value_and_grad(function))(point)
    assert value == pytest.approx(float(ahead + behind) / 2, rel=1e-8)
    pulled = sum(map(np.vdot, *map(jax.tree.leaves, (gradient, direction))))
    assert abs(expected) > 1e-3
    assert pulled == pytest.approx(expected, rel=tolerance)
    return direction, expected


def test_both_modes_through_estimate_for_params_total_and_a_methods_array(key):
    def mean(point):
        a, c, total, factor = point
        problem = jaxcd.Problem(jaxcd.costs.quadratic(a, c), total)
        method = Relaxed(factor, "uniform")
        study = jaxcd.estimate(problem, key, 9, 5, method=method, metrics={"x": lambda x: x[0]})
        return study.mean.sum() + study.metric("x").mean[-1]

    point = (A, C, np.float64(2), np.float64(0.7))
    direction, expected = assert_derivatives(mean, point)
    forward = jax.jit(lambda: jax.jvp(mean, (point,), (direction,))[1])()
    assert forward == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (Pairwise(), {"limits": True, "weights": True, "shape": (2,)}),
        (Pairwise(), {"known": False}),
        (MultiBlock(3), {"limits": True, "weights": True}),
        (Accelerated(), {"weights": True}),
        (Projected(optax.sgd(0.1, momentum=0.5)), {"limits": True}),
    ],
    ids=str,
)
def test_every_number_of_the_problem_has_a_derivative(method, options, key):
    def total_cost(problem):
        return jaxcd.run(problem, key, 30, method=method, record_at=[1, 4]).values.sum()

    assert_derivatives(total_cost, mixed_case(**options).problem, tolerance=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("batch", ["estimate", "vmap"])
def test_reverse_mode_passes_runs_that_backtrack_at_different_steps(batch, key):
    def mean(point):
        blocks = jaxcd.Blocks(lambda x, prior: x * jnp.log(x / prior), point[0], lower=0)
        problem = jaxcd.Problem(blocks, point[1])
        if batch == "estimate":
            return jaxcd.estimate(problem, key, 8, 5).mean[-1]
        runs = jax.vmap(lambda key: jaxcd.run(problem, key, 8))(jax.random.split(key, 5))
        return runs.values[:, -1].mean()

    assert_derivatives(mean, (np.geomspace(0.1, 10, 6), np.float64(6)), tolerance=1e-5)


@pytest.mark.slow
def test_reverse_mode_passes_a_sweep_over_a_cost_that_branches(key):
    def huber(x, c):
        return jax.lax.cond(abs(x - c) > 1, lambda: abs(x - c) - 0.5, lambda: (x - c) ** 2 / 2)

    def last(total):
        problem = jaxcd.Problem(jaxcd.Blocks(huber, C, lipschitz=1.0), total)
        return jaxcd.run(problem, key, 6).values[-1]

    assert_derivatives(lambda totals: jax.vmap(last)(totals).sum(), np.array([1.0, 9.0]))


@pytest.mark.slow
def test_one_run_has_a_derivative_though_its_metric_cannot_be_batched(key):
    def median(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(np.median, shape, jax.lax.stop_gradient(x))

    def last(total):
        options = {"metrics": {"median": median}, "schedule": "auto"}
        return jaxcd.run(quadratic(A, C, total=total), key, 6, **options).values[-1]

    assert_derivatives(last, np.float64(2))


@pytest.mark.slow
@pytest.mark.parametrize("swept", ["total", "metric"])
def test_a_sweep_that_is_compiled_before_it_is_differentiated(swept, key):
    def last(value):
        total, tax = (value, 1.0) if swept == "total" else (1.0, value)
        options = {"method": Projected(optax.sgd(0.1)), "metrics": {"m": lambda x: tax * x[0]}}
        trace = jaxcd.run(quadratic(A, C, total=total), key, 2, **options)
        return trace.values[-1] + trace.metrics["m"][-1]

    sweep = jax.jit(jax.vmap(last))
    assert_derivatives(lambda values: sweep(values) @ values, np.array([1.0, 2, 4]))


@pytest.mark.slow
def test_a_guessed_step_length_has_a_derivative_in_float32(key, x64_off):
    def last(scale):
        slopes = scale * np.geomspace(0.5, 2, 6)
        blocks = jaxcd.Blocks(
            lambda x, p: p * x**2 + jnp.logaddexp(0, p * x), slopes, lower=0, upper=0.8
        )
        method = Projected(optax.sgd(0.05))
        return jaxcd.run(jaxcd.Problem(blocks, 3 * scale), key, 6, method=method).values[-1]

    sweep, scales = jax.jit(jax.vmap(last)), jnp.linspace(1, 1.2, 8)
    slopes = jax.jit(jax.grad(lambda scales: sweep(scales).sum()))(scales)
    expected = (sweep(scales + 1e-3) - sweep(scales - 1e-3)) / 2e-3
    np.testing.assert_allclose(slopes, expected, rtol=1e-2)


@pytest.mark.slow
def test_replay_is_linear_in_x0_for_a_quadratic():
    pairs, expected = [(0, 1), (2, 3), (1, 2)], np.eye(4)
    for i, j in pairs:
        move = np.eye(4)[i] - np.eye(4)[j]
        expected = (np.eye(4) - np.outer(move, move * A) / (A[i] + A[j])) @ expected
    for mode in (jax.jacfwd, jax.jacrev):
        found = mode(lambda x0: jaxcd.replay(quadratic(A, C), pairs, x0=x0))(jnp.zeros(4))
        np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.slow
def test_values_that_functions_close_over_have_derivatives(key):
    def last(point):
        rate, tax, spread = point
        blocks = jaxcd.Blocks(lambda x, c: (x - c) ** 2 + tax * c * x, C)
        study = jaxcd.estimate(
            jaxcd.Problem(blocks),
            key,
            4,
            3,
            method=Projected(optax.sgd(rate)),
            x0=lambda key: spread * jax.random.normal(key, (4,)),
            metrics={"m": lambda x: tax * x[0]},
        )
        return study.mean[-1] + study.metrics["m"].sum()

    assert_derivatives(last, (0.1, 0.3, 2.0))

    def by_rate(rate):
        return jaxcd.run(quadratic([2, 2], [1, -1]), key, 1, method=Projected(optax.sgd(rate))).x[0]

    assert jax.grad(by_rate)(0.1) == pytest.approx(2)  # with no traced argument at all


@pytest.mark.slow
def test_optax_tunes_a_step_size_in_float32(key, x64_off):
    problem, optimizer = quadratic(A, C, lipschitz=2 * A), optax.adam(0.1)

    @jax.jit
    def improve(factor, state):
        def loss(factor):
            return jaxcd.estimate(problem, key, 1, 50, method=Relaxed(factor)).mean[-1]

        change, state = optimizer.update(jax.grad(loss)(factor), state)
        return factor + change, state

    factor = jnp.float32(0.5)
    state = optimizer.init(factor)
    for _ in range(150):
        factor, state = improve(factor, state)
    assert factor == pytest.approx(2, abs=0.01)  # which undoes the loose constants


@pytest.mark.slow
def test_derivatives_pass_the_rebalancing_of_float32(key, x64_off):
    slope = jax.grad(lambda total: jaxcd.run(quadratic(A, C, total=total), key, 9000).x[0])(3.0)
    assert slope == pytest.approx(1 / (1 / A).sum(), rel=1e-4)


@pytest.mark.slow
def test_reverse_mode_keeps_few_states(key):
    problem, steps = jaxcd.datasets.random_quadratic(10_000, seed=0), 10**6
    gradient = jax.jit(jax.grad(lambda problem: jaxcd.run(problem, key, steps).values[-1]))
    used = gradient.lower(problem).compile().memory_analysis().temp_size_in_bytes
    assert used < 200 * 10_000 * 8  # of the million states that the run passes through


def test_the_price_search_points_to_solve(key):
    def last(total):
        return jaxcd.run(quadratic(A, C, total=total), key, 2, method=jaxcd.PriceSearch()).x[0]

    with pytest.raises(TypeError, match="Differentiate solve"):
        jax.make_jaxpr(jax.grad(last))(1.0)


def test_pieces_end_at_every_stop_and_every_refresh():
    lengths, arrivals = cut_intervals(np.array([0, 3, 11, 1], "uint32"), 4, 6)
    assert lengths.tolist() == [0, 3, 3, 4, 2, 2, 1]
    assert arrivals.tolist() == [0, 1, 5, 6]
