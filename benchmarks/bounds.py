"""Measured convergence beside the bounds: the figures and tables of docs/theory.md.

python -m benchmarks.bounds [--write]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcd
from benchmarks import harness, workloads
from jaxcd import datasets, plot, theory

CUT, RHO = 1e-4, 0.05
HEADLINES = ("300-bus dispatch", "quadratic, N = 50, μ = 1e-4")
SOURCES = {"fxy": "FXY", "nng": "NNG", "sharp": "sharp"}
KINDS = [(source, kind) for kind in ("sublinear", "linear") for source in SOURCES]


def cases():
    """Each problem, with its steps and runs."""
    rng = np.random.default_rng(0)
    params = {"a": rng.uniform(0.5, 2, 100), "c": jnp.asarray(rng.uniform(-5, 5, 100))}
    flat_tails = jaxcd.Blocks(workloads.pseudo_huber, params, lipschitz=params["a"])
    return {
        "300-bus dispatch": (datasets.ieee300(), 2400, 20_000),
        "logistic, N = 10,000": (datasets.random_logistic(10_000, seed=0), 2_000_000, 256),
        "quadratic, N = 50, μ = 1e-4": (
            datasets.random_quadratic(50, seed=0, mu=1e-4),
            1_000_000,
            512,
        ),
        "pseudo-Huber, N = 100, μ = 0": (jaxcd.Problem(flat_tails), 4000, 1000),
    }


def describe(name, problem, result):
    """A row of the table of step counts, and one of the table of looseness."""
    analysis, gaps = result.analysis, result.estimate.gap()
    eps = CUT * analysis.initial_gap
    reached, bounds = gaps.iterations(eps, RHO), analysis.bounds(gaps.steps)
    at = int(np.searchsorted(gaps.steps, reached))
    try:
        mean = theory.exact_expectation(problem, reached, gap=True)[-1]
    except ValueError:  # not a quadratic
        mean = float(result.expected_gap.mean[at])
    counts, looseness = [name, f"{reached:,}"], [name]
    for source, kind in KINDS:
        applies = (source, kind) in bounds
        count = applies and analysis.iterations(
            eps, RHO, strongly_convex=kind == "linear", source=source
        )
        counts.append(f"{count / reached:.2g}×" if applies else "")
        looseness.append(f"{bounds[source, kind][at] / mean:,.3g}×" if applies else "")
    k = np.unique(np.geomspace(1, 1e12, 5000).round())
    everywhere = analysis.bounds(k)
    if ("nng", "linear") not in everywhere:
        return counts, [*looseness, ""]
    nng, sharp = everywhere["nng", "linear"], everywhere["sharp", "linear"]
    smaller = (nng <= sharp * (1 + 1e-6))[sharp > 1e-300]
    return counts, [*looseness, "always" if smaller.all() else f"k < {k[smaller.argmin()]:.2g}"]


def failures():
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
    figure, rows = Figure(figsize=(13, 12), layout="constrained"), []
    headline = Figure(figsize=(13, 3.6), layout="constrained")
    panels = dict(zip(HEADLINES, headline.subplots(1, 2), strict=True))
    for (name, (problem, steps, runs)), (left, right) in zip(
        cases().items(), figure.subplots(4, 2), strict=True
    ):
        result = theory.compare(problem, jax.random.key(0), steps, runs, record_every=steps // 400)
        plot.convergence(result, ax=left).set_title(name, loc="left")
        plot.success(result, eps=CUT * result.analysis.initial_gap, rho=RHO, ax=right)
        if name in panels:
            plot.convergence(result, ax=panels[name]).set_title(name, loc="left")
        rows.append(describe(name, problem, result))
    names = [f"{SOURCES[source]} {kind}" for source, kind in KINDS]
    counts, looseness = zip(*rows, strict=True)
    harness.report("theory.md", "counts", harness.table(["problem", "measured", *names], counts))
    header = ["problem", *names, "NNG's is the least linear one"]
    harness.report("theory.md", "looseness", harness.table(header, looseness))
    if "--write" in sys.argv:
        figure.savefig(harness.DOCS / "figures" / "bounds.png", dpi=90)
        failures().savefig(harness.DOCS / "figures" / "failure.png", dpi=110)
        worst_case().savefig(harness.DOCS / "figures" / "worst_case.png", dpi=110)
        headline.savefig(harness.DOCS / "figures" / "dispatch.png", dpi=110)


if __name__ == "__main__":
    main()
