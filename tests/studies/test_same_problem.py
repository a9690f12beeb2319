"""One problem, written in several natural ways, has one answer."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jaxcd import Blocks, Problem, costs, solve

BLOCKS = 6


def bare(x, p):
    return p["t"] * x * jnp.log(x / p["a"]) - p["b"] * x**0.5


def guarded(x, p):
    entropy = jnp.where(x > 0, x * jnp.log(x / p["a"]), 0)
    return p["t"] * entropy - p["b"] * jnp.sqrt(jnp.maximum(x, 0))


def draw(seed):
    rng = np.random.default_rng(seed)
    t, b = rng.uniform(0.2, 2, BLOCKS), rng.choice([0, 0.5, 2], BLOCKS)
    return {"t": t, "a": rng.uniform(0.1, 3, BLOCKS), "b": b}, rng.choice([0.3, 2, 50], BLOCKS), rng


def response(p, upper, price):
    """Each block's x at a price, by SciPy's root finder on the hand-written slope."""

    def slope(log_x, t, a, b):
        return t * (log_x - np.log(a) + 1) - b / 2 * np.exp(-log_x / 2) - price

    roots = [
        brentq(slope, -600, 600, args=row, xtol=1e-14) for row in zip(*p.values(), strict=True)
    ]
    return np.minimum(np.exp(roots), upper)


def written(way, p, upper, total, rng):
    """The x that `solve` finds, in the order and units of the original."""
    if way == "relabelled":
        frame, order = pd.DataFrame(p, index=list("abcdef")), rng.permutation(BLOCKS)
        blocks = Blocks(bare, frame.iloc[order], lower=0, upper=pd.Series(upper, frame.index))
        return solve(Problem(blocks, total)).to_dataframe().x.sort_index()
    if way == "rescaled":
        size, money = 10.0 ** rng.integers(-5, 6, 2)
        p = {"t": p["t"] * money / size, "a": p["a"] * size, "b": p["b"] * money / size**0.5}
        return solve(Problem(Blocks(bare, p, lower=0, upper=upper * size), total * size)).x / size
    blocks = Blocks(guarded if way == "guarded" else bare, p, lower=0, upper=upper)
    if way == "with a huge slack":
        return solve(Problem([blocks, costs.linear([-0.5], lower=0)], 1e9)).x[0]
    corner = np.diff(np.minimum(np.cumsum(upper), total), prepend=0)
    return solve(Problem(blocks, total), x0=corner).x


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["from a corner", "guarded", "relabelled", "rescaled", "with a huge slack"]
)
@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
def test_the_answer_does_not_depend_on_the_writing(way, single, request):
    if single:
        request.getfixturevalue("x64_off")

    @given(st.integers(0, 10**6))
    def check(seed):
        p, upper, rng = draw(seed)
        expected = response(p, upper, -0.5)
        found = written(way, p, upper, expected.sum(), rng)
        np.testing.assert_allclose(found, expected, rtol=2e-3 if single else 1e-8)

    check()
