"""The main job in a process of its own: in float32, with XLA's optimizer and its default flags."""

import os
import subprocess
import sys

from tests.test_docs import ROOT

STUDY = """
import jax, numpy as np, jaxcd

a, c = np.random.default_rng(0).uniform(0.5, 5, (2, 40))
blocks = jaxcd.Blocks(lambda x, p: p[0] / 2 * (x - p[1]) ** 2, (a, c), lipschitz=a)
problem = jaxcd.Problem(blocks, total=10)
price = (10 - c.sum()) / (1 / a).sum()
np.testing.assert_allclose(jaxcd.solve(problem).x, c + price / a, atol=1e-5)

# With tight constants, each step takes the share 1 / (N - 1) of the mean gap.
mean = jaxcd.expected_gap(problem, jax.random.key(0), 600, 2000, schedule="kernel")
exact = (a / 2 * (10 / 40 - c - price / a) ** 2).sum() * (1 - 1 / 39) ** mean.steps
low, high = mean.interval(0.999)
assert mean.mean.dtype == np.float32 and mean.reliable.all()
assert ((low <= exact) & (exact <= high) & (high < 3 * low))[1:].all()
"""


def test_the_optimum_and_the_mean_gap_have_their_closed_forms():
    plain = {name: v for name, v in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", STUDY], check=True, cwd=ROOT, env=plain
    )
