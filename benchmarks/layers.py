"""Time the gradient of a loss through a batch of small problems, beside qpax.

python -m benchmarks.layers [--write]
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxcd
from benchmarks import harness


def main(blocks=24, batch=256):
    rng = np.random.default_rng(0)
    matrix, scores = rng.uniform(0, 1, (3, blocks)), jnp.asarray(rng.normal(size=(batch, blocks)))
    caps, eye = 4 * matrix.mean(1), np.eye(blocks)

    def ours(score):
        costs = jaxcd.costs.quadratic(np.ones(blocks), score, lower=0, upper=1)
        rows = {"rows": jaxcd.Constraint(matrix, at_most=caps)}
        return jaxcd.solve(jaxcd.Problem(costs, 4.0, constraints=rows)).x

    def theirs(score):
        bounds = np.concatenate([caps, np.ones(blocks), np.zeros(blocks)])
        inequalities = jnp.vstack([matrix, eye, -eye]), jnp.asarray(bounds)
        return qpax.solve_qp_primal(
            jnp.eye(blocks), -score, jnp.ones((1, blocks)), jnp.full(1, 4.0), *inequalities
        )

    def gradient(layer):
        return functools.partial(
            jax.jit(jax.grad(lambda s: (jax.vmap(layer)(s) ** 3).sum())), scores
        )

    calls = {"`solve`": gradient(ours), "qpax": gradient(theirs)}
    first = {name: harness.seconds(call) for name, call in calls.items()}
    later = harness.race(calls, patience=0.5)
    speed_up = later["qpax"] / later["`solve`"]
    harness.headline("layer", f"{speed_up:.0f}× as fast as qpax")
    text = (
        f"It takes {later['`solve`'] * 1e3:.1f} ms, and qpax {speed_up:.0f} times as long. "
        f"The first call takes {first['`solve`']:.0f} s, and that of qpax {first['qpax']:.0f} s."
    )
    harness.report("performance.md", "layers", f"{text} ({harness.machine()}.)")


if __name__ == "__main__":
    main()
