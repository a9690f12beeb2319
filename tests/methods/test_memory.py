"""Pair methods with memory, against NumPy loops on the pairs that `Pairwise` draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Graph, Memory, Pairwise
from jaxcd.samplers import Cyclic, Greedy, Shuffled, Weighted
from tests.oracles import Neighbours, mixed_case, quadratic, quadratic_optimum
from tests.remembering import ErrorFeedback, Momentum, Stale, plain_trade, ring

A, C = np.array([1.0, 2, 3, 4, 5, 6]), np.array([1.1, -2.3, 5.7, 0.2, 3.9, -4.4])
PROBLEM = quadratic(A, C)
NETWORK = Graph([(0, 1), (2, 1), (2, 3), (4, 3), (4, 5), (5, 0), (3, 0)], np.arange(1, 8) / 28)


def pairs_of(sampling, key, steps):
    return np.asarray(jaxcd.sample_pairs(PROBLEM, key, steps, method=Pairwise(sampling)))


def numpy_momentum(beta, pairs):
    x, last = np.zeros(6), dict.fromkeys(map(tuple, np.asarray(NETWORK.edges)), 0.0)
    for i, j in pairs:
        d = (A[i] * (x[i] - C[i]) - A[j] * (x[j] - C[j])) / (A[i] + A[j]) + beta * last[i, j]
        x[i], x[j], last[i, j] = x[i] - d, x[j] + d, d
    return x, np.array(list(last.values()))


def numpy_stale(share, pairs):
    x, offers = np.zeros(6), -A * C
    for pair in pairs:
        offers[pair] = share * offers[pair] + (1 - share) * A[pair] * (x[pair] - C[pair])
        x[pair] += np.array([1, -1]) * np.diff(offers[pair]) / A[pair].sum()
    return x, offers


def test_momentum_on_edges_and_a_metric_that_reads_it(key):
    metrics = {"trades": lambda x, memory: memory.edges}
    method = Momentum(0.3, NETWORK)
    trace = jaxcd.run(PROBLEM, key, 70, method=method, metrics=metrics, schedule="kernel")
    x, trades = numpy_momentum(0.3, pairs_of(NETWORK, key, 70))
    np.testing.assert_allclose(trace.x, x, atol=1e-12)
    np.testing.assert_allclose(trace.metrics["trades"][np.r_[0, -1]], [0 * trades, trades], 1e-9)


def test_error_feedback_with_quantized_messages(key):
    x, errors = np.zeros(6), np.zeros(6)
    for pair in pairs_of("lipschitz", key, 200):
        wanted = A[pair] * (x[pair] - C[pair]) + errors[pair]
        sent = 0.37 * np.round(wanted / 0.37)
        errors[pair] = wanted - sent
        x[pair] += np.array([1, -1]) * np.diff(sent) / A[pair].sum()
    trace = jaxcd.run(PROBLEM, key, 200, method=ErrorFeedback(0.37), schedule="kernel")
    np.testing.assert_allclose(trace.x, x, atol=1e-12)


@pytest.mark.parametrize(
    "sampling",
    [
        "uniform",
        *(
            pytest.param(sampling, marks=pytest.mark.slow)
            for sampling in (Greedy(), NETWORK, Weighted(A), Cyclic(), Shuffled(), Neighbours())
        ),
    ],
    ids=lambda sampling: str(sampling)[:8],
)
def test_stale_gradients_with_every_sampler(sampling, key):
    method, metrics = Stale(0.4, sampling), {"all": lambda x, memory: memory}
    trace = jaxcd.run(PROBLEM, key, 40, method=method, metrics=metrics, schedule="kernel")
    pairs = np.asarray(jaxcd.sample_pairs(PROBLEM, key, 40, method=method))
    if not isinstance(sampling, Greedy):
        np.testing.assert_array_equal(pairs, pairs_of(sampling, key, 40))
    x, offers = numpy_stale(0.4, pairs)
    np.testing.assert_allclose(trace.x, x, atol=1e-12)
    np.testing.assert_allclose(trace.metrics["all"].blocks[-1], offers, atol=1e-12)
    np.testing.assert_array_equal(trace.metrics["all"].shared["steps"], trace.steps)


@pytest.mark.slow
def test_memory_in_every_driver(key):
    method, third = Momentum(jnp.asarray(0.3), NETWORK), jax.random.fold_in(key, 2)
    pairs = pairs_of(NETWORK, third, 70)
    x, trades = numpy_momentum(0.3, pairs)
    for schedule in ("kernel", "scan"):
        study = jaxcd.estimate(PROBLEM, key, 70, 40, method=method, schedule=schedule, keep_x=True)
        np.testing.assert_allclose(study.x[2], x, atol=1e-12)

    state = jax.lax.fori_loop(
        0, 70, lambda _, state: method.step(PROBLEM, state), method.init(PROBLEM, third)
    )
    np.testing.assert_allclose(np.r_[state.x, state.memory.edges], np.r_[x, trades], atol=1e-12)

    def last_x(beta):
        return jaxcd.run(PROBLEM, third, 70, method=Momentum(beta, NETWORK)).x

    up, down = (numpy_momentum(0.3 + h, pairs)[0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jax.vmap(last_x)(0.3 + jnp.array([1e-6, -1e-6])), [up, down], 1e-10)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(last_x)(0.3), (up - down) / 2e-6, atol=1e-7)

    solution = jaxcd.solve(PROBLEM, method=method, key=key)
    assert solution.converged
    np.testing.assert_allclose(solution.x, quadratic_optimum(A, C)[0], atol=1e-5)


@pytest.mark.slow
def test_a_start_for_each_run_has_its_own_memory(key):
    starts = np.array([C - C.mean(), np.zeros(6)])
    metrics = {"offers": lambda x, memory: memory.blocks}
    study = jaxcd.estimate(PROBLEM, key, 5, 2, method=Stale(0.4), x0=starts, metrics=metrics)
    np.testing.assert_allclose(study.metrics["offers"][:, 0], A * (starts - C), atol=1e-12)


def changed(**functions):
    return type("Mine", (Momentum,), functions)(0.3, ring(6))


def returning(memory_from):
    return changed(update=lambda self, blocks, x, memory: (x, memory_from(memory)))


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (
            changed(init_memory=lambda *_: Memory(edges=jnp.zeros(5))),
            ValueError,
            r"memory.edges the shape \(5,\), but it needs a row for each of the 6 edges",
        ),
        (
            changed(init_memory=lambda *_: Memory(blocks={"old": 0.0})),
            ValueError,
            r"memory.blocks\['old'\] the shape \(\)",
        ),
        (
            dataclasses.replace(
                changed(init_memory=lambda *_: Memory(edges=jnp.zeros(6))), sampling="uniform"
            ),
            ValueError,
            "memory by edge, but its sampling is no Graph",
        ),
        (changed(init_memory=lambda *_: jnp.zeros(6)), TypeError, "must return a jaxcd.Memory"),
        (changed(init_memory=lambda *_: Memory(edges=np.zeros(6, int))), TypeError, "cut off"),
        (changed(update=lambda self, blocks, x: x), TypeError, "must name the argument memory"),
        (changed(update=lambda self, blocks, x, memory: x), TypeError, "and then a jaxcd.Memory"),
        (changed(update=lambda self, b, x, memory: (*x, memory)), TypeError, "then a jaxcd.Memory"),
        (returning(lambda _: Memory(edges=jnp.zeros(2))), ValueError, r"but gave \(2,\)"),
        (returning(lambda _: Memory()), ValueError, "memory.edges .* but gave None"),
        (changed(init_memory=jaxcd.PairMethod.init_memory), TypeError, "needs an init_memory"),
    ],
)
def test_wrong_memory_is_named(method, error, message, key):
    with pytest.raises(error, match=message):
        jaxcd.run(PROBLEM, key, 5, method=method)


def test_a_metric_cannot_read_memory_that_is_not_there(key):
    with pytest.raises(TypeError, match="names memory, but Pairwise has no init_memory"):
        jaxcd.run(PROBLEM, key, 5, metrics={"m": lambda x, memory: memory.edges})


def test_a_block_by_its_index():
    case = mixed_case(limits=True, weights=True)
    x = np.linspace(-0.3, 0.3, case.problem.num_blocks)

    @jax.jit
    def gradient(i):
        return case.problem.block(i).gradient(jnp.asarray(x)[i])

    for i in range(-1, len(x)):
        np.testing.assert_allclose(gradient(i), case.gradient(x)[i], 1e-12)
    with pytest.raises(IndexError, match="There is no block 99"):
        case.problem.block(99)


class Sweep(jaxcd.Method):
    """A whole method, which trades between the neighbours in turn."""

    def init(self, problem, key, x0=None):
        return x0, jnp.asarray(0)

    def step(self, problem, state):
        x, i = state
        j = (i + 1) % len(x)
        d = plain_trade((problem.block(i), problem.block(j)), (x[i], x[j]))
        return x.at[i].add(-d).at[j].add(d), j

    def position(self, problem, state):
        return state[0]


def test_a_whole_method_steps_on_single_blocks(key):
    x = jaxcd.run(PROBLEM, key, 20, method=Sweep(), schedule="kernel").x
    expected, _ = numpy_stale(0, np.array([(k % 6, (k + 1) % 6) for k in range(20)]))
    np.testing.assert_allclose(x, expected, atol=1e-12)
