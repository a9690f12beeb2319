"""Many costs that differ only in their constants are compiled as a few."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd
from jaxcd._problem.problem import flat_of

TABLE = jnp.arange(1.0, 13)


def assorted(table=TABLE):
    forms = (
        lambda k: lambda x: k * (x - 1) ** 2 + jnp.sqrt(k + x**2),
        lambda k: lambda x: table[k] * x**2 - table[k:].sum() * x,
        lambda k: jaxcd.Blocks(
            lambda x, p: (k * x - p["c"][0]) ** 2, {"c": [[k, 0], [-k, 0]]}, lower=-9
        ),
    )
    return [forms[k % 3](k) for k in range(1, 10)] + [lambda x: x**4 + x**2, lambda x: x**6 + x**2]


def one_by_one(blocks, x):
    return sum(
        jax.vmap(block.cost)(part, block.params).sum()
        if isinstance(block, jaxcd.Blocks)
        else block(part)
        for block, part in zip(blocks, x, strict=True)
    )


def test_each_block_keeps_its_own_cost(key):
    blocks = assorted()
    problem = jaxcd.Problem(blocks, total=3)
    assert len(jax.eval_shape(flat_of, problem).families) == 5
    trace = jaxcd.run(problem, key, 20_000)
    value, gradient = jax.jit(jax.value_and_grad(lambda x: one_by_one(blocks, x)))(trace.x)
    assert trace.values[-1] == pytest.approx(value)
    assert np.ptp(np.concatenate([np.ravel(part) for part in gradient])) < 1e-8


def test_derivatives_reach_the_constants():
    x = [np.full(2, 0.5) if isinstance(block, jaxcd.Blocks) else 0.5 for block in assorted()]
    ours = jax.jit(jax.grad(lambda table: jaxcd.Problem(assorted(table)).value(x)))(TABLE)
    np.testing.assert_allclose(ours, jax.jit(jax.grad(lambda t: one_by_one(assorted(t), x)))(TABLE))
