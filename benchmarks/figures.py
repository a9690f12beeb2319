"""The figures of the README and of docs/theory.md.

python -m benchmarks.figures
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcd
from benchmarks import harness
from jaxcd import datasets, plot, theory

SOURCES = {"fxy": "FXY", "sharp": "sharp"}


def dispatch():
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    cases = {
        "300-bus dispatch": (datasets.ieee300(), 2400, 20_000),
        "quadratic, N = 50, μ = 1e-4": (datasets.random_quadratic(50, seed=0, mu=1e-4), 10**6, 512),
    }
    for ax, (name, (problem, steps, runs)) in zip(
        figure.subplots(1, 2), cases.items(), strict=True
    ):
        result = theory.compare(problem, jax.random.key(0), steps, runs, record_every=steps // 400)
        plot.convergence(result, ax=ax).set_title(name, loc="left")
    return figure


def failure():
    problem, figure = datasets.ieee300(), Figure(figsize=(7, 3.6), layout="constrained")
    rare = jaxcd.expected_gap(problem, jax.random.key(0), 1900, 4000)
    plot.failure(rare, theory.analyze(problem), eps=1.0, rho=1e-6, ax=figure.subplots())
    return figure


def worst_case(blocks=50):
    figure, steps = Figure(figsize=(7, 3.6), layout="constrained"), 2 ** np.arange(14)
    problems, ax = [datasets.worst_case(blocks, k) for k in steps], figure.subplots()
    means = [
        jaxcd.estimate(problem, jax.random.key(0), k, 2000, record_at=[]).mean[-1]
        for problem, k in zip(problems, steps, strict=True)
    ]
    analysis = theory.analyze(problems[0])  # The convex bounds are the same for every width.
    for source, color in (("fxy", "C1"), ("sharp", "C4")):
        bound = analysis.sublinear_bound(steps, source)
        ax.loglog(steps, bound, "--", color=color, label=f"{SOURCES[source]} bound")
    ax.loglog(steps, means, "o", label="mean on the worst case for $k$")
    ax.set(xlabel="step $k$", ylabel="$f(x^k) - f^*$")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(edgecolor="none")
    return figure


def main():
    jax.config.update("jax_enable_x64", True)
    for draw in (dispatch, failure, worst_case):
        draw().savefig(harness.DOCS / "figures" / f"{draw.__name__}.png", dpi=110)


if __name__ == "__main__":
    main()
