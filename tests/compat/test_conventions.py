"""Being a good citizen of JAX and of Python."""

import ast
import contextlib
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd._compat import internals
from jaxcd._compat.programs import traced
from tests.oracles import mixed_case, quadratic
from tests.test_docs import ROOT


@contextlib.contextmanager
def everything_strict():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
        jax.disable_jit(),
    ):
        yield


@pytest.mark.slow
def test_every_driver_works_under_the_strictest_settings(key):
    with everything_strict():
        problem = mixed_case((2,), weights=True).problem
        result = jaxcd.theory.compare(problem, key, 30, 40, method=jaxcd.Accelerated(False))
        best, pairs = result.analysis.solution, jaxcd.sample_pairs(problem, key, 5)
        x, trace = jaxcd.replay(problem, pairs), jaxcd.run(problem, key, 5)
        for outcome in (best, trace, result.estimate, result.expected_gap):
            assert not np.asarray(outcome.status).any() and "SUCCESS" in repr(outcome)
        assert "NESTEROV" in repr(result).upper() and "at k=30" in repr(result.estimate.gap())
        assert best.to_dataframe()["cost"].sum() == pytest.approx(float(best.value))
        assert float(problem.value(problem.project(x))) == pytest.approx(
            np.asarray(trace.values)[-1]
        )
        jaxcd.plot.convergence(result)


@pytest.mark.slow
def test_derivatives_work_under_strict_promotion(key):
    def cost(total):
        problem = quadratic([1, 2, 3], [1, 0, 2], total=total, lower=-1)
        return (
            jaxcd.solve(problem).value
            + jaxcd.run(problem, key, 300, method=jaxcd.MultiBlock(3)).values[-1]
        )

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.jit(jax.grad(cost))(jnp.float64(14))
    assert slope == pytest.approx(2 * 6)


def test_a_float64_problem_is_refused_where_x64_is_off(request):
    problem = quadratic([1, 2], [0, 0])
    request.getfixturevalue("x64_off")
    for call in (jaxcd.solve, lambda problem: problem.value([0, 0])):
        with pytest.raises(ValueError, match="built in float64"):
            call(problem)


@pytest.mark.slow
def test_results_and_exceptions_survive_pickle_and_cp1252(key):
    problem = jaxcd.datasets.ieee300()
    result = jaxcd.theory.compare(problem, key, 2200, 1000, record_every=100)
    study, analysis = result.estimate, result.analysis
    for thing in (result, analysis, analysis.solution, study, study.gap(), result.expected_gap):
        assert repr(pickle.loads(pickle.dumps(thing))).encode("cp1252") == repr(thing).encode(
            "cp1252"
        )
    assert pickle.loads(pickle.dumps(analysis)).linear_bound(9) == analysis.linear_bound(9)
    assert pickle.loads(pickle.dumps(jaxcd.Interrupted(study))).partial.runs == 1000


def test_every_message_can_be_printed_to_cp1252():
    for path in (ROOT / "jaxcd").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and id(node) not in docstrings:
                text = str(node.value)
                assert text.encode("cp1252", "replace").decode("cp1252") == text, path


def test_internals_that_are_gone_fall_back_or_are_named(monkeypatch):
    program, _ = traced(jnp.sin, 1.0)
    monkeypatch.delattr(jax.core, "eval_jaxpr")
    assert program([], 1.0) == pytest.approx(np.sin(1))
    monkeypatch.delattr(jax.core, "eval_context")
    assert jax.jit(internals.under_transformation)() and not internals.under_transformation()
    with pytest.raises(RuntimeError, match="needs Primitive.get_bind_params.*older JAX"):
        internals.apply_equation(types.SimpleNamespace(primitive=object()), [])
