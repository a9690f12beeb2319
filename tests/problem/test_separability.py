import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd import Blocks, Problem, costs, solve
from jaxcd._problem.problem import has_separable_costs

W = np.array([1.0, 2.0, 3.0])


def transposed(square):
    return jax.lax.broadcast_in_dim(square, square.shape, (1, 0))


def through_a_reference(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] += x.sum()
    return total[...] ** 2


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: 3 * jnp.sum(W * x**2 + jax.nn.softplus(x)) - x.mean(),
        lambda x: W @ jnp.exp(x) + x @ x / 2,
        lambda x: x[0] ** 2 + jnp.exp(x[1]) + jnp.where(x[2:] > 0, x[2:] ** 3, 0).sum(),
        lambda x: (jnp.ones((2, 3)) @ x).sum() + ((x[None] - W[:, None]) ** 2).sum(),
        lambda x: (lambda a, b, c: jnp.abs(a) + b**2 + c**4)(*x),
        lambda x: (jnp.stack([x[0], 2 * x[1], x[::-1][0]]) ** 2).sum(),
        jax.checkpoint(lambda x: jnp.abs(x).sum()),
        lambda x: (jax.debug.callback(lambda _: None, x), x @ x)[1],
        lambda x: jax.lax.cond(x[0] > 0, jnp.exp, jnp.square, x[0]) + x[1] ** 2,
        lambda x: jax.lax.scan(lambda total, entry: (total * entry, None), 1.0, x)[0],
        lambda x: (jnp.split(x, 3)[0] * jnp.split(x, 3)[2]).sum(),
        lambda x: (transposed(x + jnp.zeros((3, 1))) * x).sum(),
        lambda x: x.sum() ** 2,
        lambda x: x[0] * x[1],
        lambda x: (jnp.diff(x) ** 2).sum(),
        lambda x: (x * x[::-1]).sum(),
        lambda x: x @ (jnp.ones((3, 3)) @ x),
        lambda x: jax.nn.logsumexp(x),
        lambda x: jnp.linalg.norm(x),
        lambda x: (x[:, None] * x).sum(),
        lambda x: (W / x.sum()).sum(),
        lambda x: (jnp.cumsum(x) ** 2).sum(),
    ],
)
def test_a_cost_is_separable_if_its_hessian_is_diagonal(cost):
    hessian = np.asarray(jax.jit(jax.hessian(cost))(W))
    diagonal = not (hessian - np.diag(np.diag(hessian))).any()
    assert has_separable_costs(Problem(cost, np.ones(3))) == diagonal


@pytest.mark.slow
def test_many_goods_that_do_not_interact_take_no_hessians():
    rng = np.random.default_rng(0)
    a, slope, upper = rng.uniform(1, 2, (3, 20))
    demand = upper.sum() * rng.uniform(0.05, 0.95, 20_000)  # whose Hessians would take 64 GB
    solution = solve(
        Problem(costs.quadratic(a, slope=slope, lower=0, upper=upper[:, None]), demand)
    )
    supply = np.clip((np.asarray(solution.price) - slope[:, None]) / a[:, None], 0, upper[:, None])
    np.testing.assert_allclose(solution.x, supply, atol=1e-10)
    np.testing.assert_allclose(supply.sum(0), demand)


@pytest.mark.slow
def test_each_good_may_rest_on_a_kink_of_the_cost_that_moves_with_the_params():
    def first(centers):
        blocks = Blocks(lambda x, c: (x**2 / 2 + 2 * jnp.abs(x - c)).sum(), centers)
        return solve(Problem(blocks, [1.0, 30.0])).x[0]

    centers = jnp.array([[1.0, 1.0], [9.0, 2.0]])
    centers = centers.at[1, 0].set(-1.5)
    x, slopes = jax.jit(lambda c: (first(c), jax.jacfwd(first)(c)))(centers)
    np.testing.assert_allclose(x, [1, 15])
    np.testing.assert_allclose(slopes.reshape(2, 4), [[1, 0, 0, 0], [0, 0, 0, 0]], atol=1e-6)


@pytest.mark.slow
def test_goods_that_meet_in_a_reference_interact():
    problem = Problem(Blocks(lambda x, c: through_a_reference(x) + c * x @ x, [1.0, 2]), W)
    assert not has_separable_costs(problem)
    plain = Problem(Blocks(lambda x, c: x.sum() ** 2 + c * x @ x, [1.0, 2]), W)
    np.testing.assert_allclose(solve(problem).x, solve(plain).x)
