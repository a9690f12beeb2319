"""Work and time that each method takes to cut the mean gap by 1e6: the tables of docs/methods.md.

python -m benchmarks.methods [--write] [comparison] [networks] [block_counts]
"""

import jax
import networkx
import numpy as np
import optax

import jaxcd
from benchmarks import harness, workloads
from jaxcd import Accelerated, Graph, MultiBlock, Pairwise, PriceSearch, Projected

CUT, RUNS = 1e-6, 8
MEAN_STEPS = 10**7  # over all runs of a mean: slow studies vary little from run to run


def steps_enough(problem, best, method, most):
    """Twice the steps that a few plain runs need, so that the many resampled ones stop in time."""
    few = jaxcd.estimate(
        problem, jax.random.key(1), most, 2, method=method, record_at="log", optimum=best
    )
    gaps = np.asarray(few.gap().mean)
    return int(min([most, *2 * few.steps[gaps <= CUT * gaps[0]]]))


def effort(problem, best, method, most):
    """Block gradients and seconds for one run, or None if `most` steps are too few."""
    key, most = jax.random.key(0), steps_enough(problem, best, method, most)
    random = not isinstance(method, Projected | PriceSearch)
    runs = int(np.clip(MEAN_STEPS // most, 16, 1000)) if random else 2
    stops = np.unique(np.geomspace(1, most, 300).round())
    study = jaxcd.expected_gap(
        problem, key, most, runs, method=method, record_at=stops, optimum=best
    )
    gaps = np.asarray(study.mean)
    if not (reached := gaps <= CUT * gaps[0]).any():
        return None
    record = reached.argmax()
    steps = int(study.steps[record])
    repeats = int(np.clip(10**6 // study.evaluations[record], 1, 32)) * RUNS
    timed = [
        jaxcd.estimate(problem, key, steps, repeats, method=method, record_every=steps)
        for _ in range(4)
    ]
    return steps, study.evaluations[record], min(t.seconds for t in timed) / repeats


def cell(problem, best, method, most):
    """The gradients a block, and the milliseconds a run."""
    try:
        method.check(problem)
    except ValueError:
        return "refused", "refused"
    if (found := effort(problem, best, method, most)) is None:
        return (f"over {most:.0e} steps",) * 2
    return f"{found[1] / problem.num_blocks:,.0f}", f"{found[2] * 1e3:.3g}"


def work_and_time(header, rows):
    """A table for each part of the cells."""
    tables = (
        harness.table(header, [[name, *(c[k] for c in cells)] for name, *cells in rows])
        for k in (0, 1)
    )
    return "Gradients a block:\n\n{}\n\nMilliseconds a run:\n\n{}".format(*tables)


def all_methods(problem):
    """Each method, with a cap on its steps. SGD and Nesterov get their textbook constants."""
    stiffest, softest = float(problem.blocks.lipschitz.max()), float(problem.blocks.convexity.min())
    root = (softest / stiffest) ** 0.5
    pairs = 10**7 if softest / stiffest < 1e-4 else 10**6
    nesterov = optax.sgd(1 / stiffest, (1 - root) / (1 + root), nesterov=True)
    return {
        "`PriceSearch()`": (PriceSearch(), 30),
        "`Pairwise()`": (Pairwise(), pairs),
        '`Pairwise("uniform")`': (Pairwise("uniform"), pairs),
        "`MultiBlock(8)`": (MultiBlock(8), pairs // 5),
        "`Accelerated()`": (Accelerated(), 10**6),
        "`Projected`, SGD": (Projected(optax.sgd(1 / stiffest)), pairs // 10),
        "`Projected`, Nesterov": (Projected(nesterov), 30_000),
        "`Projected`, Adam": (Projected(optax.adam(0.3)), 30_000),
        "`Projected`, L-BFGS": (Projected(optax.lbfgs()), 3000),
    }


def comparison():
    problems = {
        "well-conditioned": jaxcd.datasets.random_quadratic(200, seed=0),
        "ill-conditioned": jaxcd.datasets.random_quadratic(200, seed=0, mu=1e-4),
        "logistic, n = 8": jaxcd.datasets.random_logistic(200, seed=0, goods=8),
        "limits": workloads.make("limits", 200).problem,
    }
    rows = {}
    for problem in problems.values():
        best = jaxcd.solve(problem)
        for name, (method, most) in all_methods(problem).items():
            rows.setdefault(name, [name]).append(cell(problem, best, method, most))
    return work_and_time(["method", *problems], rows.values())


def networks():
    hundred = jaxcd.datasets.random_quadratic(100, seed=0)
    cases = {
        "ring of 100": (hundred, Graph.from_networkx(networkx.cycle_graph(100))),
        "10 × 10 grid": (hundred, Graph.from_networkx(networkx.grid_2d_graph(10, 10))),
        "300-bus grid": (jaxcd.datasets.ieee300(), jaxcd.datasets.ieee300_graph()),
    }
    rows = []
    for name, (problem, graph) in cases.items():
        samplings = (
            graph,
            Graph(graph.edges, "lipschitz"),
            jaxcd.theory.tune_graph(problem, graph),
            "lipschitz",
        )
        best = jaxcd.solve(problem)
        rows.append([name, *(cell(problem, best, Pairwise(s), 10**7) for s in samplings)])
    return work_and_time(
        ["network", "uniform edges", "Lipschitz edges", "tuned edges", "all pairs"], rows
    )


def block_counts():
    problem = jaxcd.datasets.random_logistic(200, seed=0)
    best = jaxcd.solve(problem)
    steps = {
        tau: effort(problem, best, MultiBlock(tau), 200_000 // tau)[0]
        for tau in (2, 5, 20, 100, 200)
    }
    rows = [["steps", *(f"{k:,}" for k in steps.values())]]
    rows.append(["steps × (τ − 1)", *(f"{k * (tau - 1):,}" for tau, k in steps.items())])
    return harness.table(["τ", *steps], rows)


def main():
    harness.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    harness.report_sections("methods.md", "methods", (comparison, networks, block_counts))


if __name__ == "__main__":
    main()
