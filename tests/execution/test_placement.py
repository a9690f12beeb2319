"""Problems, and batches of them, on other devices than the first."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcd
from jaxcd._execution.devices.placement import Placement
from tests.oracles import quadratic

A, C, SPLIT = np.array([1.0, 2, 3]), np.array([1.0, -2, 5]), PartitionSpec("batch")
TOTALS = np.linspace(1, 20, 12)
PRICES = (TOTALS - C.sum()) / (1 / A).sum()


def price(total):
    return jaxcd.solve(quadratic(A, C, total=total, upper=99)).price


def last_slope(total):
    x = jaxcd.run(quadratic(A, C, total=total, upper=99), jax.random.key(0), 200).x
    return A[0] * (x[0] - C[0])


@pytest.mark.slow
def test_a_study_runs_where_its_problem_is(key):
    problem, (_, second, third) = quadratic(A, C), jax.devices()
    expected = jaxcd.estimate(problem, key, 20, 5)
    placed = jaxcd.estimate(jax.device_put(problem, second), key, 20, 5)
    with jax.default_device(third):
        by_default = jaxcd.estimate(problem, key, 20, 5)
    assert (placed.values.devices(), by_default.values.devices()) == ({second}, {third})
    np.testing.assert_array_equal([placed.values, by_default.values], [expected.values] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("function", [price, last_slope])
@pytest.mark.parametrize("how", ["explicit", "automatic", "shard_map"])
def test_each_device_takes_its_own_part_of_a_batch(how, function):
    if (how, function) == ("explicit", last_slope) and jax.__version__.startswith("0.7."):
        pytest.skip("This release cannot update an array that was made off an explicit mesh.")
    kind = AxisType.Auto if how == "automatic" else AxisType.Explicit
    mesh, batch = jax.make_mesh((3,), ("batch",), axis_types=(kind,)), jax.vmap(function)
    if how == "shard_map":
        batch = jax.shard_map(batch, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    totals = jax.device_put(TOTALS, NamedSharding(mesh, SPLIT))
    compiled = jax.jit(batch).lower(totals).compile()
    assert "all-gather" not in compiled.as_text() and "all-reduce" not in compiled.as_text()
    np.testing.assert_allclose(compiled(totals), PRICES, atol=1e-12)


@pytest.mark.slow
def test_a_problem_that_is_built_under_set_mesh_is_split_too():
    def taxed(tax):
        blocks = jaxcd.Blocks(lambda x, p: p[0] / 2 * (x - p[1]) ** 2 + tax * x, (A, C))
        return jaxcd.solve(jaxcd.Problem(blocks, TOTALS[0])).price

    with jax.set_mesh(jax.make_mesh((3,), ("batch",), axis_types=(AxisType.Explicit,))):
        totals = jax.device_put(TOTALS, SPLIT)
        prices, alone = jax.jit(jax.vmap(price))(totals), jax.jit(taxed)(jnp.asarray(2.0))
    np.testing.assert_allclose(prices, PRICES, atol=1e-12)
    assert alone == pytest.approx(PRICES[0] + 2)


@pytest.mark.slow
def test_shard_map_takes_the_derivative_of_a_run():
    mesh = jax.make_mesh((3,), ("batch",))
    slopes = jax.shard_map(
        jax.vmap(jax.grad(last_slope)), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT
    )
    totals = jax.device_put(TOTALS, NamedSharding(mesh, SPLIT))
    np.testing.assert_allclose(jax.jit(slopes)(totals), 1 / (1 / A).sum())


@pytest.mark.slow
def test_shard_map_takes_derivatives_and_inputs_that_do_not_vary():
    mesh = jax.make_mesh((3,), ("batch",))

    def both(totals):
        return jax.vmap(jax.grad(price))(totals), price(jnp.asarray(TOTALS[0]))

    outputs = (SPLIT, PartitionSpec())
    totals = jax.device_put(TOTALS, NamedSharding(mesh, SPLIT))
    slopes, shared = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=SPLIT, out_specs=outputs))(
        totals
    )
    np.testing.assert_allclose(slopes, 1 / (1 / A).sum())
    assert shared == pytest.approx(PRICES[0])


@pytest.mark.slow
def test_shard_map_takes_a_range_and_many_costs():
    def capped(caps):
        costs = [lambda x, a=a: a * x**2 / 2 for a in range(1, 7)]
        return jaxcd.solve(jaxcd.Problem(costs, at_most=caps[0])).price[None]

    mesh = jax.make_mesh((3,), ("batch",))
    caps = jax.device_put(np.array([-4.9, 0.5, -2.45]), NamedSharding(mesh, SPLIT))
    prices = jax.jit(jax.shard_map(capped, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))(caps)
    np.testing.assert_allclose(prices, [-2, 0, -1])


def test_float64_on_a_tpu_is_refused(monkeypatch):
    tpu = Placement(None, types.SimpleNamespace(platform="tpu"))
    monkeypatch.setattr(Placement, "beside", lambda _: tpu)
    with pytest.raises(ValueError, match="TPU has no float64"):
        jaxcd.solve(quadratic(A, C))
