import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcd import Blocks, Problem, costs
from tests.oracles import flat, half_square, mixed_case


def scaled(x, a):
    return a * x**2


@pytest.mark.parametrize("shape", [(), (3,)])
def test_x_has_the_tree_of_the_blocks(shape):
    case = mixed_case(shape)
    zeros = {"first": np.zeros((3, *shape)), "rest": [np.zeros((3, *shape)), np.zeros(shape)]}
    x = case.problem.project(zeros)
    assert jax.tree.map(np.shape, x) == jax.tree.map(np.shape, zeros)
    assert case.problem.num_blocks == 7
    np.testing.assert_allclose(flat(x, shape), 0.1)
    np.testing.assert_allclose(case.problem.value(x), case.value(flat(x, shape)))


@pytest.mark.parametrize(
    ("cost", "params"),
    [
        (scaled, [1, 2, 3]),
        (scaled, (1, 2, 3)),
        (scaled, np.array([1, 2, 3])),
        (scaled, pandas.Series([1, 2, 3], index=[7, 8, 9])),
        (lambda x, p: p["a"] * x**2, pandas.DataFrame({"a": [1, 2, 3]})),
        (lambda x, p: p[0] * x**2 + p[1], [(1, 0), (2, 0), (3, 0)]),
        (lambda x, p: p[0] * x**2 + p[1], ([1, 2, 3], [0, 0, 0])),
        (lambda x, kind: jnp.array([3.0, 1.0, 2.0])[kind] * x**2, jnp.array([1, 2, 0])),
    ],
)
def test_ways_to_write_params(cost, params):
    assert Problem(Blocks(cost, params), 3).value([1, 10, 100]) == 30201


def test_float32_params_stay_float32_with_x64_on():
    problem = Problem(Blocks(scaled, np.ones(3, np.float32), lipschitz=2.0, lower=[0, 0, 0]), 3.0)
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype("float32")}


def test_problem_passes_through_grad():
    gradient = jax.grad(lambda p: p.value(np.array([2.0, 3.0])))(Problem(Blocks(scaled, [1, 2])))
    np.testing.assert_allclose(gradient.blocks.params, [4, 9])


@pytest.mark.parametrize(("upper", "slope"), [(None, 2 / 3), ([9, 9, 0.5], 1 / 2)])
def test_projection_has_derivatives(upper, slope):
    problem = Problem(Blocks(scaled, [1, 1, 1], upper=upper), 3)
    assert jax.grad(lambda x: problem.project(x)[0])(jnp.ones(3))[0] == pytest.approx(slope)


def test_callable_that_cannot_be_hashed():
    class Cost(dict):
        def __call__(self, x):
            return self["a"] * x**2

    assert Problem([Cost(a=1), Cost(a=2)]).value([1, 1]) == 3


@given(st.integers(0, 10**6))
def test_projection_matches_cvxpy(seed):
    rng = np.random.default_rng(seed)
    weight = rng.choice([-2, -1, 0, 0.5, 1], 6)
    inside, point = rng.normal(size=6), rng.normal(0, 3, 6)
    lower, upper = inside + [[-1], [1]] * rng.choice([0, 0.5, 1, np.inf], (2, 6))
    problem = Problem(
        Blocks(scaled, np.ones(6), lower=lower, upper=upper, weight=weight), weight @ inside
    )
    x = cvxpy.Variable(6, bounds=[lower, upper])
    cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(x - point)), [weight @ x == weight @ inside]
    ).solve("CLARABEL")
    np.testing.assert_allclose(problem.project(point), x.value, atol=1e-3)
    assert weight @ problem.project(point) == pytest.approx(weight @ inside, abs=1e-13)


BAD = {
    "block 1: lipschitz is 0": lambda: Blocks(scaled, [1, 2], lipschitz=[1, 0]),
    "block 1: lipschitz is negative": lambda: Blocks(scaled, [1, 2], lipschitz=[1, -1]),
    "block 0: lipschitz is NaN": lambda: Blocks(scaled, [1, 2], lipschitz=np.nan),
    "lipschitz is infinite": lambda: Blocks(scaled, [1, 2], lipschitz=np.inf),
    r"lipschitz has shape \(3,\).*2 blocks": lambda: Blocks(scaled, [1, 2], lipschitz=[1, 1, 1]),
    "convexity exceeds": lambda: Blocks(scaled, [1, 2], lipschitz=1, convexity=2),
    r"block 2: params\['a'\] is NaN": lambda: Blocks(half_square, {"a": [1, 2, np.nan]}),
    "block 1: lower > upper": lambda: Blocks(scaled, [1, 2], lower=[0, 3], upper=2),
    r"leading axis.*\['c'\] has shape \(3,\)": lambda: Blocks(
        half_square, {"a": [1, 2], "c": [1, 2, 3]}
    ),
    r"\['name'\] must be real": lambda: Blocks(scaled, pandas.DataFrame({"name": ["a", "b"]})),
    r"blocks\['b'\].*must return a scalar": lambda: Problem({"b": lambda x: x**2}, [1, 2]),
    r"lower has shape \(3,\)": lambda: Problem(Blocks(scaled, [1, 2], lower=[0, 0, 0])),
    "Pass params": lambda: Problem(Blocks(scaled)),
    "forget params": lambda: Blocks(scaled, lipschitz=[1, 2]),
    "all of a block's params in p": lambda: Problem(Blocks(lambda x, a, b: x, [1, 2])),
    "x comes first": lambda: Problem(Blocks(lambda a, x: a * x**2, [1, 2])),
    "in that order": lambda: Problem(Blocks(lambda p, q: p["a"] * q, {"a": [1, 2]})),
    "jax.numpy instead of numpy": lambda: Problem(Blocks(lambda x, a: a * np.exp(x), [1, 2])),
    "jnp.where instead of if": lambda: Problem([lambda x: x if x > 0 else 0.0]),
    "JAX integer array": lambda: Problem(Blocks(lambda x, k: jnp.ones(2)[k] * x, [0, 1])),
    "must be Blocks or a function": lambda: Problem([1.0, 2.0]),
    "blocks come first": lambda: Problem(3, jnp.square),
    "at least one block": lambda: Problem([]),
    "total must be finite": lambda: Problem(jnp.square, np.nan),
    "total must be a scalar": lambda: Problem(jnp.square, np.ones((2, 2))),
    r"x has shape \(3,\)": lambda: Problem(Blocks(scaled, [1, 2])).value([1, 2, 3]),
    "tree structure": lambda: Problem({"a": jnp.square}).value([1]),
    r"reach \[-inf, 3\]": lambda: Problem(Blocks(scaled, [1, 2], upper=[1, 2]), 4).project([0, 0]),
    "Block 1.*convex only for a >= 0": lambda: costs.quadratic([1, -1]),
    "convex only for a · exponent": lambda: costs.power([1, 1], 0.5),
    "at least one must list": lambda: costs.quadratic(1.0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
