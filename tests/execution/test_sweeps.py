"""Under `vmap` with one key, the elements share their draws and keep their own runs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem, costs, penalties
from jaxcd._compat.programs import primitives
from jaxcd._kernel import core
from tests.compat.test_waiting import programs
from tests.oracles import Relaxed, log_cosh

A, B, C, D = np.random.default_rng(0).uniform([[0.5], [-2], [-2], [-2]], 3, (4, 7))
VALUES = jnp.linspace(0.1, 0.9, 5)


def totals(value):
    return {"problem": Problem(costs.logistic(A, B, C, D, lower=-1), value)}


def params_limits_and_families(value):
    first = costs.quadratic(A, value * C, upper=value, weight=B, penalty=penalties.l1(value))
    return {"problem": Problem([first, Blocks(log_cosh, lipschitz=1)], -1.0)}


def starts_of_goods_in_a_range(value):
    problem = Problem(costs.quadratic(A, np.c_[C, D]), at_most=[1.0, 2])
    return {"problem": problem, "x0": -value * jnp.ones((7, 2))}


def a_number_of_the_method(value):
    return {"problem": Problem(costs.quadratic(A, C)), "method": Relaxed(value)}


def momentum(value):
    return {"problem": Problem(costs.quadratic(A, C), value), "method": jaxcd.Accelerated()}


def constants_that_change_the_draws(value):
    return {"problem": Problem(costs.quadratic(A**value, C))}


SHARING = [
    totals,
    params_limits_and_families,
    starts_of_goods_in_a_range,
    a_number_of_the_method,
    momentum,
]


@pytest.mark.parametrize(
    "case",
    [
        totals,
        *(
            pytest.param(c, marks=pytest.mark.slow)
            for c in [*SHARING[1:], constants_that_change_the_draws]
        ),
    ],
)
def test_each_element_is_the_study_that_it_would_be_alone(case, key, monkeypatch):
    def study(value):
        found = jaxcd.estimate(**case(value), key=key, steps=130, runs=3, keep_x=True)
        return found.values, found.x, found.status

    drawn, compile_jaxpr = [], core.compile_jaxpr

    def noting(program, memory):
        draws = (e for e in primitives(program.jaxpr) if e.primitive.name == "jaxcd_wide")
        drawn.extend(e.outvars[0].aval.size for e in draws if memory.vectors.across_first)
        return compile_jaxpr(program, memory)

    monkeypatch.setattr(core, "compile_jaxpr", noting)
    swept = jax.jit(jax.vmap(study))(VALUES)
    assert max(drawn) == 16  # The elements are lanes, and all read one chunk of random words.
    for number in (0, 4):
        chex.assert_trees_all_close(
            jax.tree.map(lambda a, k=number: a[k], swept),
            study(VALUES[number]),
            rtol=1e-10,
            atol=1e-12,
        )


@pytest.mark.slow
def test_a_sweep_of_sweeps_in_float32_past_a_rebalancing(key, x64_off):
    def last(total, shift):
        blocks = Blocks(costs.quadratic(A, C).cost, {"a": A, "c": shift * C}, lipschitz=3000 * A)
        return jaxcd.run(Problem(blocks, total), key, 5000, record_at=[]).x

    values = np.asarray(VALUES, np.float32)
    both = jax.vmap(jax.vmap(last, (0, None)), (None, 0))(values, values[:2])
    np.testing.assert_allclose(both[1, 3], last(values[3], values[1]), atol=1e-4)


@pytest.mark.slow
def test_other_constants_and_other_runs_compile_nothing(key):
    def calls(constant, runs):
        problem = Problem(
            Blocks(lambda x, c: constant * (x - c) ** 2 / (constant + 1), C, lipschitz=2), 1
        )
        mean = jaxcd.expected_gap(problem, key, 9, runs)
        assert mean.runs == runs
        return (
            jaxcd.solve(problem).value,
            mean.optimum,
            jaxcd.estimate(problem, key, 400, runs).mean[-1],
        )

    own = {"jit(_search)", "jit(_set_up)", "jit(run_units)"}
    with programs() as first:
        calls(1.0, 64)
    with programs() as later:
        values = calls(3.0, 800)
    assert own <= set(first) and not own & set(later)
    np.testing.assert_allclose(values, 0.75 * (1 - C.sum()) ** 2 / 7)


def test_code_that_cannot_be_batched_runs_under_jit_on_a_cpu(key):
    def median(x):
        return jax.pure_callback(np.median, jax.ShapeDtypeStruct((), x.dtype), x)

    def study(total, **options):
        problem = Problem(costs.quadratic(A[:4]), total)
        return jaxcd.run(problem, key, 7, metrics={"median": median}, **options)

    trace = jax.jit(study)(1.0)
    assert trace.metrics["median"][-1] == np.median(trace.x)
    np.testing.assert_allclose(study(1.0, schedule="scan").x, trace.x)
