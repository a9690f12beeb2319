"""The work that each method takes to cut the mean gap by 1e6: the table of docs/methods.md.

python -m benchmarks.methods [--write]
"""

import jax
import numpy as np
import optax

import jaxcd
from benchmarks import harness, workloads
from jaxcd import Accelerated, MultiBlock, Pairwise, PriceSearch, Projected

CUT = 1e-6
MEAN_STEPS = 10**7  # over all runs of a mean: slow studies vary little from run to run


def steps_enough(problem, best, method, most):
    """Twice the steps that a few plain runs need, so that the many resampled ones stop in time."""
    few = jaxcd.estimate(
        problem, jax.random.key(1), most, 2, method=method, record_at="log", optimum=best
    )
    gaps = np.asarray(few.gap().mean)
    return int(min([most, *2 * few.steps[gaps <= CUT * gaps[0]]]))


def gradients_a_block(problem, best, method, most):
    try:
        method.check(problem)
    except ValueError:
        return "refused"
    most = steps_enough(problem, best, method, most)
    is_random = not isinstance(method, Projected | PriceSearch)
    runs = int(np.clip(MEAN_STEPS // most, 16, 1000)) if is_random else 2
    stops = np.unique(np.geomspace(1, most, 300).round())
    options = {"method": method, "record_at": stops, "optimum": best}
    study = jaxcd.expected_gap(problem, jax.random.key(0), most, runs, **options)
    reached = np.asarray(study.mean <= CUT * study.mean[0])
    assert reached.any(), method
    return f"{study.evaluations[reached.argmax()] / problem.num_blocks:,.0f}"


def all_methods(problem):
    """Each method, with a cap on its steps. Nesterov gets its textbook constants."""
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
        "`Projected`, Nesterov": (Projected(nesterov), 30_000),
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
            rows.setdefault(name, [name]).append(gradients_a_block(problem, best, method, most))
    return harness.table(["method", *problems], rows.values())


def main():
    harness.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    harness.report_sections("methods.md", "methods", (comparison,))


if __name__ == "__main__":
    main()
