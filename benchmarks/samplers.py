"""Which pairs cut the mean gap soonest, and what an L1 term does: docs/samplers.md.

python -m benchmarks.samplers [--write] [pairs] [kinks]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcd
from benchmarks import harness
from jaxcd import Pairwise
from jaxcd.samplers import Cyclic, Greedy, Shuffled, Weighted

CUT, RUNS = 1e-6, 1000
EXPONENTS = np.array([-2, -1.5, -1, -0.75, -0.5, 0, 0.5])
OTHERS = {"uniform": "uniform", "shuffled": Shuffled(), "cyclic": Cyclic(), "greedy": Greedy()}
KEY = jax.random.key(0)


def quadratic(lipschitz, looseness=1.0, penalty=None):
    """Costs a/2 (x - c)² that add up to zero, whose L is `looseness` times a."""
    centers = np.random.default_rng(1).uniform(-15, 15, len(lipschitz))
    family = jaxcd.costs.quadratic(lipschitz / looseness, centers)
    return jaxcd.Problem(
        jaxcd.Blocks(family.cost, family.params, lipschitz=lipschitz, penalty=penalty)
    )


def problems():
    rng = np.random.default_rng(0)
    usual, spread = 10 ** rng.uniform(-1, 1, 100), 10 ** rng.uniform(-3, 3, 100)
    return {
        "300-bus": jaxcd.datasets.ieee300(),
        "tight": quadratic(usual),
        "loose": quadratic(usual, 10 ** rng.uniform(0, 1, 100)),
        "loose where small": quadratic(usual, np.sqrt(10 / usual)),
        "spread": quadratic(spread),
    }


def mean_gap(problem, sampling, passes, runs=RUNS):
    steps = passes * problem.num_blocks
    stops = np.unique(np.geomspace(1, steps, 250).round())
    return jaxcd.expected_gap(problem, KEY, steps, runs, method=Pairwise(sampling), record_at=stops)


def steps_to_cut(mean):
    """And whether that is reliable. Between two records the mean is taken to fall evenly."""
    fall = np.log(np.maximum(np.asarray(mean.mean), 1e-300) / float(mean.mean[0]) / CUT)
    if fall[-1] > 0:
        return np.inf, True
    after = int((fall <= 0).argmax())
    steps = np.interp(0, fall[[after, after - 1]], mean.steps[[after, after - 1]])
    return steps, bool(mean.reliable[after] | (mean.stderr[after] <= 1e-6 * mean.mean[after]))


def shown(steps, reliable, blocks, most):
    return f"{steps / blocks:.1f}{'' if reliable else '?'}" if steps < np.inf else f"over {most}"


def microseconds(problem, sampling, steps):
    if steps == np.inf:
        return ""
    runs = 64 * int(np.clip(20_000 / steps, 1, 16))
    options = {"method": Pairwise(sampling), "record_at": []}
    best = min(
        jaxcd.estimate(problem, KEY, round(steps), runs, **options).seconds for _ in range(5)
    )
    return f"{best / runs * 1e6:,.0f}"


def pairs(most=400):
    names = [f"α = {alpha:g}" + " (FXY)" * int(alpha == -1) for alpha in EXPONENTS] + list(OTHERS)
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    counts, times = [], []
    for name, problem in problems().items():
        lipschitz, blocks = problem.blocks.lipschitz, problem.num_blocks
        sweep = jax.vmap(
            lambda alpha, p=problem, L=lipschitz: mean_gap(p, Weighted(L**alpha), most)
        )
        means = [*sweep(jnp.asarray(EXPONENTS))]
        means += [
            mean_gap(problem, s, most, 2 if isinstance(s, Cyclic | Greedy) else RUNS)
            for s in OTHERS.values()
        ]
        samplings = [Weighted(lipschitz**alpha) for alpha in EXPONENTS] + list(OTHERS.values())
        found = list(map(steps_to_cut, means))
        counts.append([shown(*each, blocks, most) for each in found])
        times.append(
            [microseconds(problem, s, k) for s, (k, _) in zip(samplings, found, strict=True)]
        )
        ax.semilogy(EXPONENTS, [k / blocks for k, _ in found[: len(EXPONENTS)]], "o-", label=name)
    ax.axvline(-1, color="grey", linestyle=":")
    ax.set(
        xlabel="α, for pairs drawn ∝ $L_i^α + L_j^α$", ylabel="steps / N to cut the mean gap by 1e6"
    )
    ax.legend()
    if "--write" in sys.argv:
        figure.savefig(harness.DOCS / "figures" / "samplers.png", dpi=90)
    tables = (
        harness.table(["pairs", *problems()], zip(names, *part, strict=True))
        for part in (counts, times)
    )
    return "Steps / N:\n\n{}\n\nMicroseconds a run:\n\n{}".format(*tables)


def kinks():
    sizes, rows = (30, 100, 300, 1000), []
    for share in (0, 0.5, 0.9, None):
        row = []
        for blocks in sizes:
            a = np.random.default_rng(0).uniform(1, 2, blocks)
            pull = np.sort(np.abs(a * np.asarray(quadratic(a).blocks.params["c"])))
            scale = 0 if share == 0 else pull[-4 if share is None else int(share * blocks) - 1]
            problem = quadratic(a, penalty=jaxcd.penalties.l1(scale))
            free = int((jaxcd.solve(problem).x != 0).sum())
            most = 40 * blocks // free
            row += [
                free,
                shown(*steps_to_cut(mean_gap(problem, "lipschitz", most, 512)), blocks, most),
            ]
        label = {0: "none", 0.5: "about half on kinks", 0.9: "about 90% on kinks"}
        rows.append([label.get(share, "all but a few on kinks"), *row])
    header = [part for n in sizes for part in (f"N = {n:,}: free blocks", "steps / N")]
    return harness.table(["penalty", *header], rows)


def main():
    harness.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    harness.report_sections("samplers.md", "samplers", (pairs, kinks))


if __name__ == "__main__":
    main()
