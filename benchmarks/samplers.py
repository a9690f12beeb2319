"""Which pairs cut the mean gap soonest, and what an L1 term does: docs/samplers.md.

python -m benchmarks.samplers [--write] [pairs] [kinks]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcd
from benchmarks import harness
from jaxcd import Pairwise, theory
from jaxcd.samplers import Cyclic, Greedy, Shuffled, Weighted

CUT, RUNS = 1e-6, 1000
EXPONENTS = np.array([-2, -1.5, -1, -0.75, -0.5, 0, 0.5])
OTHERS = {"uniform": "uniform", "shuffled": Shuffled(), "cyclic": Cyclic(), "greedy": Greedy()}
TUNED_AT = -2.5  # This is where the figure shows the tuned weights, beside the exponents.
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
        "logistic": jaxcd.datasets.random_logistic(30, seed=0),
    }


def mean_gap(problem, sampling, passes, runs):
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


def rates(problem, sampling, mean):
    """N times the measured rate, and in brackets the predicted one, where each is known."""
    measured = float(mean.rate().estimate) * problem.num_blocks
    text = f"{measured:.3g}" if np.isfinite(measured) else "–"
    try:
        predicted = theory.asymptotic_rate(problem, Pairwise(sampling)) * problem.num_blocks
    except ValueError:
        return text
    return f"{text} ({predicted:.3g})"


def pairs():
    names = [f"α = {alpha:g}" + " (FXY)" * int(alpha == -1) for alpha in EXPONENTS]
    names += ["tuned", *OTHERS]
    figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    counts, times, falls = [], [], []
    for name, problem in problems().items():
        lipschitz, blocks = problem.blocks.lipschitz, problem.num_blocks
        most = 2000 if name == "logistic" else 400  # passes
        samplings = [Weighted(lipschitz**alpha) for alpha in EXPONENTS]
        samplings += [theory.tune_sampling(problem), *OTHERS.values()]
        means = [
            mean_gap(problem, s, most, 2 if isinstance(s, Cyclic | Greedy) else RUNS)
            for s in samplings
        ]
        found = list(map(steps_to_cut, means))
        counts.append([shown(*each, blocks, most) for each in found])
        times.append(
            [microseconds(problem, s, k) for s, (k, _) in zip(samplings, found, strict=True)]
        )
        falls.append([rates(problem, *each) for each in zip(samplings, means, strict=True)])
        *swept, tuned = (k / blocks for k, _ in found[: len(EXPONENTS) + 1])
        (line,) = ax.semilogy(EXPONENTS, swept, "o-", label=name)
        ax.plot(TUNED_AT, tuned, "*", color=line.get_color(), markersize=11)
    ax.axvline(-1, color="grey", linestyle=":")
    ticks = np.arange(-2, 1, 0.5)
    ax.set_xticks([TUNED_AT, *ticks], ["tuned", *(f"{alpha:g}" for alpha in ticks)])
    ax.set(
        xlabel="α, for pairs drawn ∝ $L_i^α + L_j^α$", ylabel="steps / N to cut the mean gap by 1e6"
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    if "--write" in sys.argv:
        figure.savefig(harness.DOCS / "figures" / "samplers.png", dpi=90)
    parts = {
        "Steps / N": counts,
        "N times the measured rate, with the predicted one in brackets": falls,
        "Microseconds a run": times,
    }
    return "\n\n".join(
        f"{title}:\n\n{harness.table(['pairs', *problems()], zip(names, *part, strict=True))}"
        for title, part in parts.items()
    )


def kinks():
    rows = []
    for share, label in {0: "none", 0.5: "half", 0.9: "90%", None: "all but a few"}.items():
        for blocks in (30, 100, 300, 1000):
            a = np.random.default_rng(0).uniform(1, 2, blocks)
            pull = np.sort(np.abs(a * np.asarray(quadratic(a).blocks.params["c"])))
            last_held = -4 if share is None else int(share * blocks) - 1
            # Between two pulls, so that no block ties with its kink.
            scale = 0 if share == 0 else (pull[last_held] + pull[last_held + 1]) / 2
            problem = quadratic(a, penalty=jaxcd.penalties.l1(scale))
            free = int((jaxcd.solve(problem).x != 0).sum())
            most = 40 * blocks // free
            mean = mean_gap(problem, "lipschitz", most, RUNS)
            steps = shown(*steps_to_cut(mean), blocks, most)
            rows.append([label, f"{blocks:,}", free, steps, rates(problem, "lipschitz", mean)])
    header = ["on kinks", "N", "free blocks", "steps / N", "N × rate: measured (predicted)"]
    return harness.table(header, rows)


def main():
    harness.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    harness.report_sections("samplers.md", "samplers", (pairs, kinks))


if __name__ == "__main__":
    main()
