"""The theory of a user's own update, against dense second moments and against runs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd import Graph, Memory, Pairwise
from jaxcd.samplers import Weighted
from jaxcd.theory import asymptotic_rate, exact_expectation
from tests.oracles import Lossy, Relaxed, mixed_case, quadratic, quadratic_optimum
from tests.remembering import ErrorFeedback, Momentum, Stale, plain_trade, ring

slow = pytest.mark.slow
A, C = np.array([1.0, 2, 3, 4, 9]), np.array([1.1, -2.3, 5.7, 0.2, 3.9])
PROBLEM = quadratic(A, C)
EDGES, CHANCES = np.array([(0, 1), (2, 1), (2, 3), (4, 3), (4, 0), (3, 0)]), np.arange(1, 7) / 21
NETWORK = Graph(EDGES, CHANCES)


def momentum_operator(beta):
    """Return Σ p A ⊗ A for the errors of x and the edges' last trades."""
    operator = 0
    for edge, ((i, j), chance) in enumerate(zip(EDGES, CHANCES, strict=True)):
        step, trade = np.eye(11), np.zeros(11)
        trade[[i, j, 5 + edge]] = A[i] / (A[i] + A[j]), -A[j] / (A[i] + A[j]), beta
        step[i], step[j], step[5 + edge] = step[i] - trade, step[j] + trade, trade
        operator += chance * np.kron(step, step)
    return operator


def momentum_gaps(beta, steps):
    error = np.r_[-quadratic_optimum(A, C)[0], np.zeros(6)]
    moment, operator, gaps = np.outer(error, error).ravel(), momentum_operator(beta), []
    for _ in range(steps + 1):
        gaps.append(moment[::12][:5] @ A / 2)
        moment = operator @ moment
    return np.array(gaps)


def momentum_rate(beta):
    basis = np.linalg.svd(np.r_[np.ones(5), np.zeros(6)][None])[2][1:]
    both = np.kron(basis, basis)
    return 1 - np.abs(np.linalg.eigvals(both @ momentum_operator(beta) @ both.T)).max()


def slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


@slow
def test_momentum_has_the_rate_of_its_dense_operator_on_both_sides_of_stability():
    for beta in (0.3, 0.6, -0.2, 0.95):
        rate = asymptotic_rate(PROBLEM, Momentum(jnp.asarray(beta), NETWORK))
        assert rate == pytest.approx(momentum_rate(beta), 1e-7)
    assert rate < 0


def test_momentum_has_the_mean_of_its_dense_operator():
    gaps = exact_expectation(PROBLEM, 100, method=Momentum(0.3, NETWORK), gap=True)
    np.testing.assert_allclose(gaps, momentum_gaps(0.3, 100), 1e-9)


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_ring_of_twelve_far_below_the_rounding(precision, request):
    if precision == "float32":
        request.getfixturevalue("x64_off")
    problem, method = quadratic(np.ones(12), np.arange(12.0)), Momentum(0.3, ring(12))
    assert asymptotic_rate(problem, method) == pytest.approx(0.031842, abs=1e-6)
    for call in (lambda f: f, jax.jit):
        gaps = call(lambda: exact_expectation(problem, 2000, method=method, gap=True))()
        assert 1 - (gaps[-1] / gaps[1500]) ** (1 / 500) == pytest.approx(0.031842, abs=3e-5)


@slow
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_derivatives_in_the_momentum(beta):
    def rate(beta):
        return asymptotic_rate(PROBLEM, Momentum(beta, NETWORK))

    def gap(beta):
        return exact_expectation(PROBLEM, 40, method=Momentum(beta, NETWORK), gap=True)[-1]

    # Without momentum the rarest edge's memory is slower than x, and does not act on it.
    branch = (lambda b: -slowest_near(b, rate(0.0))) if beta == 0 else momentum_rate
    for derivative in (jax.grad, lambda f: jax.jit(jax.jacfwd(f))):
        assert derivative(rate)(beta) == pytest.approx(slope(branch, beta), 1e-5)
        expected = slope(lambda b: momentum_gaps(b, 40)[-1], beta)
        assert derivative(gap)(beta) == pytest.approx(expected, 1e-6)
    assert rate(0.0) == pytest.approx(asymptotic_rate(PROBLEM, Pairwise(NETWORK)))
    swept = jax.vmap(rate)(jnp.array([0.1, jnp.nan, 0.95]))
    np.testing.assert_allclose(swept, [momentum_rate(0.1), np.nan, momentum_rate(0.95)], 1e-7)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.grad(jax.grad(rate))(beta)


def slowest_near(beta, rate):
    values = np.linalg.eigvals(momentum_operator(beta)).real - 1
    return values[np.abs(values + rate).argmin()]


@slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_plain_update_has_the_rate_of_pairwise_on_any_costs(shape):
    problem = mixed_case(shape, weights=True).problem
    weights = jnp.arange(1.0, problem.num_blocks + 1)

    def rate(first):
        return asymptotic_rate(problem, Pairwise(Weighted(weights.at[0].set(first))))

    value, change = jax.value_and_grad(rate)(1.0)
    assert (value, change) == pytest.approx((rate(1.0), slope(rate, 1.0)), 1e-4)


@dataclasses.dataclass(frozen=True)
class Tracking(jaxcd.PairMethod):
    """Each block tracks the mean gradient. The sum of those less the gradients is conserved."""

    alpha: jax.Array
    scale: jax.Array = 1.0  # of the memory, which changes the conserved quantity and nothing else
    sampling: object = NETWORK

    def init_memory(self, problem, x0):
        return Memory(blocks=self.scale * problem.block(jnp.arange(len(x0))).gradient(x0))

    def update(self, blocks, x, *, memory):
        mean = sum(memory.blocks) / 2
        d = self.alpha * (plain_trade(blocks, x) + (memory.blocks[0] - mean) / self.scale / 20)
        new = x[0] - d, x[1] + d
        changes = [
            b.gradient(y) - b.gradient(old) for b, y, old in zip(blocks, new, x, strict=True)
        ]
        return new, memory._replace(blocks=[mean + self.scale * change for change in changes])


class StaleFromZero(Stale):
    """Its memory rests at the price, far from where it starts."""

    def init_memory(self, problem, x0):
        return super().init_memory(problem, x0)._replace(blocks=jnp.zeros_like(x0))


class Potentials(jaxcd.PairMethod):
    """Only differences of its memory act on x, so their common level drifts and stays."""

    def init_memory(self, problem, x0):
        return Memory(blocks=jnp.zeros_like(x0))

    def update(self, blocks, x, *, memory):
        d = plain_trade(blocks, x) + (memory.blocks[0] - memory.blocks[1]) / 5
        mean = sum(memory.blocks) / 2
        return (x[0] - d, x[1] + d), Memory((mean + d, mean))


class ByEdgeAndStep(jaxcd.PairMethod):
    """It reads a factor for each edge, and its steps shrink."""

    sampling = NETWORK

    def init_memory(self, problem, x0):
        return Memory(edges=jnp.linspace(0.5, 1.5, 6))

    def update(self, blocks, x, *, memory, step):
        d = memory.edges * plain_trade(blocks, x) / (1 + step / 10)
        return (x[0] - d, x[1] + d), memory


class Shared(jaxcd.PairMethod):
    """It treats i and j differently, and hands the last trade to the next pair."""

    def init_memory(self, problem, x0):
        return Memory(shared=0.0)

    def update(self, blocks, x, *, memory):
        d = plain_trade(blocks, x) * blocks[1].lipschitz / 9 + memory.shared / 4
        return (x[0] - d, x[1] + d), Memory(shared=d)


@slow
@pytest.mark.parametrize(
    "method",
    [
        StaleFromZero(0.4),
        Potentials(),
        Stale(0.4, NETWORK),
        Tracking(0.8),
        Shared(),
        ByEdgeAndStep(),
        Relaxed(1.5),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_mean_is_that_of_resampled_runs_and_ends_at_the_rate(method, key):
    exact = exact_expectation(PROBLEM, 1500, method=method, gap=True)
    mean = jaxcd.expected_gap(PROBLEM, key, 80, 8000, method=method)
    low, high = mean.interval(0.9999)
    assert ((low <= exact[mean.steps]) & (exact[mean.steps] <= high) & (high < 6 * low))[1:].all()
    if not isinstance(method, ByEdgeAndStep):
        late = 1 - exact[-1] / exact[-2]
        assert asymptotic_rate(PROBLEM, method) == pytest.approx(late, 1e-4)


@pytest.mark.long
@slow
def test_the_memory_s_units_do_not_matter_even_to_derivatives():
    def log_gap(numbers):
        return jnp.log(exact_expectation(PROBLEM, 900, method=Tracking(*numbers), gap=True)[-1])

    def rate(numbers):
        return asymptotic_rate(PROBLEM, Tracking(*numbers))

    for function in (log_gap, rate):
        by_alpha = slope(lambda alpha, f=function: f(jnp.array([alpha, 1.0])), 0.8)
        for scale in (1.0, 1e-9, 1e9):
            found = jax.grad(function)(jnp.array([0.8, scale])) * jnp.array([1, scale])
            np.testing.assert_allclose(found, [by_alpha, 0], 1e-4, atol=1e-6 * abs(by_alpha))


def trading(trade, partner=1):
    def update(self, blocks, x):
        d = trade(plain_trade(blocks, x))
        return x[0] - d, x[1] + partner * d

    return type("Mine", (jaxcd.PairMethod,), {"update": update})()


class Counting(Momentum):
    def init_memory(self, problem, x0):
        return Memory(shared=1)

    def update(self, blocks, x, *, memory):
        d = plain_trade(blocks, x) / memory.shared
        return (x[0] - d, x[1] + d), Memory(shared=memory.shared + 1)


@pytest.mark.parametrize(
    ("theory", "problem", "method", "cause"),
    [
        ("both", PROBLEM, Lossy(), "names key, so it is random"),
        ("rate", PROBLEM, ByEdgeAndStep(), "names step"),
        (
            "both",
            quadratic(np.ones(1001), np.ones(1001)),
            Momentum(0.1, ring(1001)),
            "2,002 entries",
        ),
        ("both", PROBLEM, jaxcd.Accelerated(), "not Accelerated"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("exact", PROBLEM, trading(lambda d: jnp.clip(d, -1e3, 1e3)), "not affine"),
                ("both", PROBLEM, trading(lambda d: d + 1e-3), "does not rest"),
                ("both", PROBLEM, ErrorFeedback(0.37), "not rest|not affine|kink"),
                ("both", PROBLEM, trading(lambda d: d, 0.999), "does not keep the total"),
                ("rate", PROBLEM, trading(lambda d: jnp.maximum(d, d / 2)), "kink or a jump"),
                ("both", PROBLEM, trading(lambda d: d + jnp.sqrt(-1 - d * d)), "not finite"),
                ("both", PROBLEM, Counting(0.0, NETWORK), "changes by itself"),
                ("both", quadratic(A, C, upper=1.0), Relaxed(), "a limit or a kink"),
                ("exact", jaxcd.datasets.random_logistic(5, seed=0), Relaxed(), "not quadratic"),
                (
                    "rate",
                    jaxcd.Problem(jaxcd.Blocks(lambda x, a: a * x**4, A, lipschitz=9)),
                    Relaxed(),
                    "no curvature",
                ),
            ]
        ),
    ],
)
def test_what_has_no_theory_is_refused_with_the_cause(theory, problem, method, cause):
    if theory != "rate":
        with pytest.raises(ValueError, match=cause):
            exact_expectation(problem, 10, method=method)
    if theory != "exact":
        with pytest.raises(ValueError, match=cause):
            asymptotic_rate(problem, method)


@slow
def test_a_smooth_update_and_limits_that_hold_nothing_have_the_rate_of_their_linear_part():
    found = asymptotic_rate(quadratic(A, C, upper=50.0), trading(jnp.tanh))
    assert found == pytest.approx(1 / 4)


@slow
@pytest.mark.every_case
@pytest.mark.parametrize("method", [Pairwise(NETWORK), Momentum(0.1, NETWORK)])
def test_the_warning_of_an_underflow_names_the_callers_line(method):
    with pytest.warns(jaxcd.StatusWarning, match="below what float64 can show") as caught:
        assert exact_expectation(PROBLEM, 20_000, method=method, gap=True)[-1] == 0
    assert caught[0].filename == __file__
