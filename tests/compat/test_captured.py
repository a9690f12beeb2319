"""A problem means what its costs computed when it was built."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Blocks, Problem, solve
from jaxcd._compat.caches import jitted
from jaxcd._problem.problem import flat_of

C, POINT = np.array([1.0, 2, 6]), np.array([1.0, 2, -3])
LAM = 0.0


def with_a_global(x, c):
    return (x - c) ** 2 / 2 + LAM * x**4


@pytest.mark.slow
def test_a_sweep_over_a_global(monkeypatch):
    first = Problem(Blocks(with_a_global, C))
    monkeypatch.setitem(globals(), "LAM", 1.0)
    second = Problem(Blocks(with_a_global, C))
    assert solve(second).value == pytest.approx(17.72, abs=0.005)
    assert solve(first).value == pytest.approx(13.5)
    assert Problem(first.blocks, 0).value(POINT) == first.value(POINT) == 40.5


def test_arrays_that_a_cost_reads_are_leaves(caplog):
    def problem_for(rates, order):
        return Problem(
            Blocks(lambda x, c: (jnp.asarray(rates)[order] * x ** np.arange(3)).sum() * c, C), 0
        )

    rates, order = np.array([1.0, 2, 3]), np.array([0, 1, 2])
    first = problem_for(rates, order)
    assert first.value(POINT) == C @ (1 + 2 * POINT + 3 * POINT**2)
    rates *= 10
    with jax.log_compiles():
        assert problem_for(rates, order).value(POINT) == 10 * first.value(POINT)
    assert "Compiling jit(_value" not in caplog.text
    gradient = jax.grad(lambda problem: problem.value(POINT))(first)
    np.testing.assert_allclose(jax.tree.leaves(gradient)[1], C @ POINT[:, None] ** np.arange(3))
    order[:] = order[::-1]
    assert problem_for(rates, order).value(POINT) == 10 * C @ (3 + 2 * POINT + POINT**2)
    returned = jax.jit(lambda p: p)
    assert [returned(problem_for(rates * k, order)).blocks.cost(1.0, 1.0) for k in (1, 2)] == [
        60,
        120,
    ]


def test_a_derivative_rule_is_read_when_the_problem_is_built():
    def problem_for(slope):
        cost = jax.custom_jvp(lambda x: x * x)
        cost.defjvps(lambda tangent, _, x: tangent * slope[0] * x)
        return Problem([cost, cost], 0)

    slope = [2.0]
    first = problem_for(slope)
    slope[0] = 5.0
    gradient = jax.jit(lambda problem: flat_of(problem).gradient(jnp.ones(2))[0])
    assert [gradient(first), gradient(problem_for(slope))] == [2, 5]


def test_neighbours_are_one_family_only_if_they_read_the_same():
    def reading(array):
        return lambda x: (array * x).sum()

    one, other = reading(np.ones(2)), reading(np.full(2, 5.0))
    problem = Problem([one, one, other, lambda x: x * x, lambda x: x * x])
    assert [family.count for family in flat_of(problem).families] == [2, 1, 2]
    assert problem.value([1, 1, 1, 2, 2]) == 2 + 2 + 10 + 8


def test_a_problem_can_be_pickled_copied_and_cast():
    problem = jaxcd.datasets.ieee300()
    x = np.arange(69.0)
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), problem)
    for other in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), single):
        assert other.value(x) == pytest.approx(float(problem.value(x)), rel=1e-6)


def with_forward_rule(a):
    cost = jax.custom_jvp(lambda x: (a * x**2).sum())
    cost.defjvps(lambda tangent, _, x: (2 * a * x).sum() * tangent)
    return cost


def with_reverse_rule(a):
    cost = jax.custom_vjp(lambda x: (a * x**2).sum())
    cost.defvjp(lambda x: (cost(x), x), lambda x, bar: ((2 * a * x).sum() * bar,))
    return cost


def in_scan(cost):
    return lambda x: jax.lax.scan(lambda total, _: (total + cost(x) / 2, None), 0.0, length=2)[0]


def with_debug_callback(a):
    return lambda x: (jax.debug.callback(lambda _: None, x), (a * x**2).sum())[1]


def with_pure_callback(a):
    def square(x):
        return jax.pure_callback(
            np.square, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    square = jax.custom_jvp(square)
    square.defjvps(lambda tangent, _, x: 2 * x * tangent)
    return lambda x: (a * square(x)).sum()


def from_equinox(a):
    import equinox

    layer = equinox.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0))
    layer = equinox.tree_at(lambda layer: layer.weight, layer, a[None])
    return lambda x: x * equinox.filter_jit(layer)(x)


def from_flax(a):
    from flax import linen

    weights = {"params": {"kernel": a[None]}}
    return lambda x: x * linen.Dense(1, use_bias=False).apply(weights, x[None])[0]


# Each makes the cost a x², from an array a of one number.
READING = {
    maker.__name__: maker
    for maker in (
        with_forward_rule,
        with_reverse_rule,
        with_debug_callback,
        with_pure_callback,
        from_equinox,
    )
} | {
    "jit": lambda a: jax.jit(lambda x: (a * x**2).sum()),
    "checkpoint": lambda a: jax.checkpoint(with_forward_rule(a)),
    "cond": lambda a: lambda x: jax.lax.cond(x > 99, jnp.exp, with_forward_rule(a), x),
    "rule in a scan": lambda a: in_scan(with_forward_rule(a)),
}


@jitted
def slopes(problem):
    return flat_of(problem).gradient_change(jnp.ones(2), jnp.ones(2))


@pytest.mark.parametrize("name", [*READING, pytest.param("flax", marks=pytest.mark.slow)])
def test_each_problem_has_the_derivatives_of_its_own_arrays(name):
    for a in (4.0, 9.0):
        problem = Problem([READING.get(name, from_flax)(jnp.array([a])), jnp.square], 10)
        np.testing.assert_allclose(slopes(problem), [[2 * a, 2]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["with_reverse_rule", "with_debug_callback", "with_pure_callback"])
def test_such_costs_are_solved_and_differentiated_in_what_they_read(name):
    def solved(a):
        solution = solve(Problem([READING[name](a), jnp.square], 10))
        return jnp.stack([solution.x[0], solution.value])

    np.testing.assert_allclose([solved(jnp.array([a])) for a in (4.0, 9.0)], [[2, 80], [1, 90]])
    np.testing.assert_allclose(jax.jit(jax.jacrev(solved))(jnp.array([4.0])), [[-0.4], [4]])


def test_a_rule_that_alone_reads_an_array_tells_two_costs_apart():
    def scaled(slope):
        cost = jax.custom_jvp(lambda x: x * x)
        cost.defjvps(lambda tangent, _, x: tangent * slope[0] * x)
        return cost

    problems = [Problem([in_scan(scaled(np.array([k]))), jnp.square]) for k in (2.0, 5.0)]
    assert [slopes(problem)[0][0] for problem in problems] == [2, 5]
