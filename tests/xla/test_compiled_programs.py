"""What the compiled programs must look like to be fast, asserted without a clock."""

import collections
import re

import jax
import pytest
from jax import export

import jaxcd
from jaxcd._xla.programs import primitives
from tests.methods.test_every_method import METHODS
from tests.oracles import mixed_case


def lowered_for_cuda(function, *args):
    return export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def assert_stays_on_the_device(program):
    assert "stablehlo.while" in program
    assert not re.search("callback|infeed|outfeed|lapack|xla_cpu", program)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_lowers_for_cuda(name, key):
    def study(problem):
        return jaxcd.estimate(
            problem, key, 50, 8, method=METHODS[name], schedule="side_by_side"
        ).mean

    assert_stays_on_the_device(lowered_for_cuda(study, mixed_case().problem))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_solve_and_its_gradient_lower_for_cuda(shape, monkeypatch):
    monkeypatch.setattr("jaxcd._drivers.solve.is_side_by_side", lambda *_: True)
    gradient = jax.grad(lambda problem: jaxcd.solve(problem).value)
    assert_stays_on_the_device(lowered_for_cuda(gradient, mixed_case(shape, limits=True).problem))


def test_side_by_side_step_has_one_scatter_and_nothing_the_size_of_the_state(key):
    problem = jaxcd.datasets.random_logistic(1009, seed=0)
    program = jax.make_jaxpr(lambda p: jaxcd.estimate(p, key, 50, 8, schedule="side_by_side"))(
        problem
    )
    loops = [e.params["body_jaxpr"] for e in primitives(program) if e.primitive.name == "while"]
    step = [body for body in loops if any(e.primitive.name == "scatter" for e in body.eqns)][-1]
    large = [
        e.primitive.name for e in primitives(step) if any(v.aval.size >= 1009 for v in e.outvars)
    ]
    counts = collections.Counter(e.primitive.name for e in primitives(step))
    assert large == ["scatter"]
    assert not {"while", "cond", "threefry2x32"} & set(counts)


@pytest.mark.parametrize("schedule", ["in_turn", "side_by_side"])
@pytest.mark.parametrize("name", ["pairs", "multi", "accelerated"])
def test_compiled_step_copies_no_state(name, schedule, key):
    def study(problem):
        return jaxcd.estimate(problem, key, 5000, 1, method=METHODS[name], schedule=schedule).values

    text = jax.jit(study).lower(jaxcd.datasets.random_quadratic(20011, seed=0)).compile().as_text()
    bodies = {part.split()[0]: part for part in text.split("\n\n") if part.strip()}
    loops = [bodies[name] for name in re.findall(r"body=(%[\w.-]+)", text)]
    steps = [body for body in loops if re.search(r"(update-slice|scatter)\S* = f64\[20011\]", body)]
    innermost = [body for body in steps if not re.search(r"u32\[\d{3,}[],].* fusion\(", body)]
    assert innermost
    assert not any(re.search(r"f64\[20011\]\S* copy\(", body) for body in innermost)
    assert schedule == "side_by_side" or "xla_cpu_small_call" in text
