"""A convergence study of the IEEE 300-bus dispatch, beside the proven bounds.

There mu = 1, and the older bound of NNG is exact. So the figure also has a problem with a small mu,
where the sublinear bounds are the better ones.
"""

import argparse
import sys

import jax
import numpy as np

import jaxcd
from jaxcd._check import check

# The problem with a small μ gets this many times the steps, and as many times fewer runs.
_SLOWER = 20


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxcd", description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000, help="runs (10000)")
    parser.add_argument("--steps", type=int, default=2400, help="steps in each run (2400)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the random key (0)")
    parser.add_argument("--figure", default="jaxcd-study.png", help="figure to write (%(default)s)")
    parser.add_argument(
        "--float32", action="store_true", help="use single precision, as a TPU always does"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="in place of the study, compare and time the kernel and the reference on this device",
    )
    options = parser.parse_args(arguments)
    if options.runs < 2 or options.steps < 1:
        parser.error("--runs must be at least 2, and --steps at least 1")
    if options.check:
        if not check(options.runs, options.steps, options.seed):
            sys.exit("A kernel failed, or differs from the reference. Please report this table.")
        return
    jax.config.update("jax_enable_x64", not options.float32 and jax.default_backend() != "tpu")

    problem = jaxcd.datasets.ieee300()
    key = jax.random.key(options.seed)
    try:
        result = jaxcd.theory.compare(
            problem, key, options.steps, options.runs, progress=sys.stderr.isatty()
        )
    except ValueError as error:
        parser.error(str(error))
    analysis = result.analysis
    seconds = result.estimate.seconds or float("nan")
    print(f"IEEE 300-bus dispatch: {problem.num_blocks} generators meet {problem.total:,.2f} MW")
    print(f"Optimum {analysis.optimum:,.2f} $/h at {analysis.solution.price:.5f} $/MWh\n")
    # Every L_i is the true curvature here, so the exact mean gap has a closed form.
    exact = analysis.initial_gap * (1 - analysis.gamma) ** result.estimate.steps
    print(result._table({"exact": exact}))
    print(
        f"\n{options.runs:,} runs of {options.steps:,} steps in {seconds:.3f} s after compiling: "
        f"{options.runs * options.steps / seconds / 1e6:,.1f} million steps a second on "
        f"{jax.devices()[0].device_kind}"
    )
    harder = jaxcd.theory.compare(
        _with_small_mu(problem.num_blocks),
        key,
        _SLOWER * options.steps,
        max(options.runs // _SLOWER, 2),
        progress=sys.stderr.isatty(),
    )
    print(f"\nA random quadratic with mu = 1e-4\n\n{harder}\n")
    panels = {
        "IEEE 300-bus dispatch, $\\mu$ = 1": result,
        "random quadratic, $\\mu$ = 1e-4": harder,
    }
    try:
        _save_figure(panels, options.figure)
    except (OSError, ValueError) as error:
        parser.error(f"--figure: cannot write {options.figure}: {error}")
    print(f"Figure written to {options.figure}")


def _with_small_mu(count: int) -> jaxcd.Problem:
    """Return a problem with the same form as the dispatch, so that the two share programs."""
    drawn = jaxcd.datasets.random_quadratic(count, seed=0, mu=1e-4).blocks
    a, c = (np.asarray(drawn.params[name]) for name in "ac")
    costs = jaxcd.costs.quadratic(a, slope=-a * c)
    blocks = jaxcd.Blocks(costs.cost, costs.params, lipschitz=drawn.lipschitz, convexity=a)
    return jaxcd.Problem(blocks, total=0.0)


def _save_figure(panels: dict[str, jaxcd.theory.Comparison], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 4), layout="constrained")
    for (title, result), ax in zip(panels.items(), figure.subplots(1, len(panels)), strict=True):
        jaxcd.plot.convergence(result, ax=ax).set_title(title, loc="left")
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
