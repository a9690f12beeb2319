"""What the compiled programs must look like to be fast, asserted without a clock."""

import re

import jax
import jax.numpy as jnp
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


def needs_a_host(program):
    return re.search("callback|infeed|outfeed|lapack|jaxcd_kernel", program)


def copies_a_row_of(size, program):
    return re.search(rf"\[{size}[,\]]\S* copy\(", program)


def test_the_patterns_that_must_be_absent_are_found_where_they_are():
    assert needs_a_host(jax.jit(jnp.linalg.cholesky).lower(np.eye(3)).as_text())
    assert needs_a_host(jax.jit(lambda x: jax.pure_callback(abs, x, x)).lower(1.0).as_text())

    def keeps_the_old_rows(k, pair):
        return pair[0].at[k].add(pair[1][0]), pair[0]

    steps = jax.jit(lambda x: jax.lax.fori_loop(0, 9, keeps_the_old_rows, (x, -x)))
    assert copies_a_row_of(5000, steps.lower(np.ones(5000)).compile().as_text().split("ENTRY")[0])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [None, {"cap": jaxcd.Constraint(np.arange(7.0), at_most=9)}])
def test_solve_and_its_gradient_exported_from_a_cpu_get_no_cpu_code(rows):
    problem = jaxcd.Problem(mixed_case(limits=True).problem.blocks, 0.7, constraints=rows)
    program = lowered_for_cuda(jax.grad(lambda p: jaxcd.solve(p).value, allow_int=True), problem)
    assert "stablehlo.while" in program and not needs_a_host(program)


def test_an_exported_study_holds_the_reference(key):
    blocks = jaxcd.datasets.random_quadratic(20, seed=0).blocks
    study = jax.jit(lambda total: jaxcd.estimate(jaxcd.Problem(blocks, total), key, 50, 8).mean)
    for_cuda, for_cpu = lowered_for_cuda(study, 1.0), study.lower(1.0).as_text()
    assert "stablehlo.while" in for_cuda and not needs_a_host(for_cuda)
    both = export.export(study, platforms=["cuda", "cpu"])(1.0)
    np.testing.assert_allclose(both.call(1.0), study(1.0))
    assert needs_a_host(for_cpu) and not needs_a_host(both.mlir_module())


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
    assert precisions(lambda p: jaxcd.run(p, key, 3, method=METHODS["lbfgs"], schedule="auto")) == {
        2
    }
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
    assert not copies_a_row_of("(5000|16384)", program.split("ENTRY")[0])


def test_constants_that_a_batch_of_runs_closes_over_do_not_abort_xla(key):
    blocks = jaxcd.costs.quadratic([1, 2, 3.0], lower=0, upper=9)
    totals = jax.jit(
        jax.vmap(lambda total: jaxcd.run(jaxcd.Problem(blocks, total), key, 50).x.sum())
    )
    np.testing.assert_allclose(totals(np.array([1.0, 20.0])), [1, 20])


@pytest.mark.parametrize("name", ["pairs", "multi", "accelerated"])
def test_a_step_in_the_user_s_own_loop_copies_no_state(name, key):
    method, problem = METHODS[name], jaxcd.datasets.random_quadratic(20011, seed=0)
    steps = jax.jit(
        lambda state: jax.lax.fori_loop(0, 9, lambda _, s: method.step(problem, s), state)
    )
    text = steps.lower(jax.eval_shape(method.init, problem, key)).compile().as_text()
    bodies = {part.split()[0]: part for part in text.split("\n\n") if part.strip()}
    outermost = re.search(r"body=(%[\w.-]+)", text.split("ENTRY")[1]) or re.search(
        r"body=(%[\w.-]+)", text
    )
    assert not copies_a_row_of(20011, bodies[outermost[1]])
