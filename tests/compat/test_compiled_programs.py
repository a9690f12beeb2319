"""What the compiled programs must look like to be fast, asserted without a clock."""

import re

import jax
import numpy as np
import pytest
from jax import export

import jaxcd
from jaxcd._compat.programs import primitives
from tests.methods.test_every_method import METHODS
from tests.oracles import mixed_case

pytestmark = pytest.mark.optimized


def lowered_for_cuda(function, *args):
    return export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def assert_stays_on_the_device(program):
    assert "stablehlo.while" in program
    assert not re.search("callback|infeed|outfeed|lapack|xla_cpu", program)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_solve_and_its_gradient_exported_from_a_cpu_get_no_cpu_code(shape):
    gradient = jax.grad(lambda problem: jaxcd.solve(problem).value)
    assert_stays_on_the_device(lowered_for_cuda(gradient, mixed_case(shape, limits=True).problem))


def test_the_platform_that_a_study_is_exported_for_picks_its_schedule(key):
    study = jax.jit(lambda problem: jaxcd.estimate(problem, key, 50, 8).mean)
    problem = jaxcd.datasets.random_quadratic(20, seed=0)
    for_cuda, for_cpu = lowered_for_cuda(study, problem), study.lower(problem).as_text()
    assert_stays_on_the_device(for_cuda)
    assert "stablehlo.scatter" in for_cuda and "stablehlo.scatter" not in for_cpu


@pytest.mark.slow
def test_products_are_precise_unless_the_user_chooses(key):
    def cost(x, matrix):
        return x @ matrix @ x / 2

    problem = jaxcd.Problem(jaxcd.Blocks(cost, np.stack([np.eye(3)] * 4)), np.ones(3))

    def precisions(function):
        products = [
            e
            for e in primitives(jax.make_jaxpr(function)(problem))
            if e.primitive.name == "dot_general"
        ]
        return {str(equation.params["precision"]).upper().count("HIGHEST") for equation in products}

    assert precisions(jaxcd.solve) == {2}
    assert precisions(
        lambda p: jaxcd.run(p, key, 3, method=METHODS["lbfgs"], schedule="in_turn")
    ) == {2}
    with jax.default_matmul_precision("bfloat16"):
        problem = jaxcd.Problem(jaxcd.Blocks(cost, problem.blocks.params), np.ones(3))
        assert precisions(lambda p: p.value(np.ones((4, 3)))) == {0}


def test_a_greedy_step_copies_nothing_large(key):
    method = jaxcd.Pairwise(jaxcd.samplers.Greedy())
    problem = jaxcd.datasets.random_quadratic(5000, seed=0)
    steps = jax.jit(
        lambda state: jax.lax.fori_loop(0, 9, lambda _, s: method.step(problem, s), state)
    )
    program = steps.lower(jax.eval_shape(method.init, problem, key)).compile().as_text()
    assert not re.search(r"\[(5000|16384)[,\]].* copy\(", program.split("ENTRY")[0])


def test_constants_that_a_batch_of_runs_closes_over_do_not_abort_xla(key):
    blocks = jaxcd.costs.quadratic([1, 2, 3.0], lower=0, upper=9)
    totals = jax.jit(
        jax.vmap(lambda total: jaxcd.run(jaxcd.Problem(blocks, total), key, 50).x.sum())
    )
    np.testing.assert_allclose(totals(np.array([1.0, 20.0])), [1, 20])


@pytest.mark.parametrize("name", ["pairs", "multi", "accelerated"])
def test_compiled_step_copies_no_state(name, key):
    def study(problem):
        return jaxcd.estimate(
            problem, key, 5000, 1, method=METHODS[name], schedule="in_turn"
        ).values

    text = jax.jit(study).lower(jaxcd.datasets.random_quadratic(20011, seed=0)).compile().as_text()
    bodies = {part.split()[0]: part for part in text.split("\n\n") if part.strip()}
    loops = [bodies[name] for name in re.findall(r"body=(%[\w.-]+)", text)]
    steps = [body for body in loops if re.search(r"(update-slice|scatter)\S* = f64\[20011\]", body)]
    innermost = [body for body in steps if not re.search(r"u32\[\d{3,}[],].* fusion\(", body)]
    assert innermost
    assert not any(re.search(r"f64\[20011\]\S* copy\(", body) for body in innermost)
    assert "xla_cpu_small_call" in text
