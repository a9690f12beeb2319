"""How near both estimators come to the exact mean gap: the tables of docs/resampling.md.

python -m benchmarks.coverage [--write] [side_by_side] [problems] [too_few_runs]
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxcd
from benchmarks import harness
from jaxcd import MultiBlock, Pairwise, datasets, theory

REPEATS, RUNS, DECADES, RECORDS = 200, 1000, 14, 28


class Case(NamedTuple):
    problem: jaxcd.Problem
    method: jaxcd.Method
    exact: np.ndarray  # the mean gap at every step, until it has fallen by DECADES


class Score(NamedTuple):
    """Each field has a row a repeat, and a column for each record after step 0."""

    ratio: np.ndarray  # of the estimate to the exact mean
    covered: np.ndarray
    reliable: np.ndarray


def cut(exact):
    return exact[: np.flatnonzero(exact <= exact[0] * 10.0**-DECADES)[0] + 1]


def pairs_case(problem, method, most):
    exact = theory.exact_expectation(problem, most, method=method, gap=True)
    return Case(problem, method, cut(exact))


def grid():
    return pairs_case(datasets.ieee300(), Pairwise(), 2500)


def cases():
    ring = jaxcd.Graph([(i, (i + 1) % 10) for i in range(10)])
    tight = datasets.random_quadratic(60, seed=0)
    # With every L_i exact, a step on τ blocks takes the share (τ - 1) / (N - 1) of the mean gap.
    first = theory.analyze(tight).initial_gap
    return {
        "300-bus dispatch": grid(),
        "N = 40, L_i up to 4 times too large": pairs_case(
            datasets.random_quadratic(40, seed=0, mu=0.25), Pairwise(), 6000
        ),
        "ring of 10": pairs_case(datasets.random_quadratic(10, seed=0), Pairwise(ring), 30_000),
        "`MultiBlock(5)`, N = 60": Case(
            tight, MultiBlock(5), cut(first * (1 - 4 / 59) ** np.arange(1000))
        ),
        "N = 30, three goods": pairs_case(
            datasets.random_quadratic(30, seed=0, goods=3, mu=0.5), Pairwise(), 3000
        ),
    }


def score(case, driver, runs=RUNS, repeats=REPEATS, records=RECORDS):
    steps, best = len(case.exact) - 1, jaxcd.solve(case.problem)
    at = np.linspace(0, steps, records + 1).round()
    rows = []
    for key in jax.random.split(jax.random.key(1), repeats):
        mean = driver(
            case.problem, key, steps, runs, method=case.method, optimum=best, record_at=at
        )
        mean = mean.gap() if driver is jaxcd.estimate else mean
        exact, (low, high) = case.exact[mean.steps], map(np.asarray, mean.interval())
        rows.append(
            (np.asarray(mean.mean) / exact, (low <= exact) & (exact <= high), mean.reliable)
        )
    return Score(*(np.array(column)[:, 1:] for column in zip(*rows, strict=True)))


def rms_error(found):
    return np.sqrt(((found.ratio - 1) ** 2).mean(0))


def side_by_side():
    case, shown, rows = grid(), [0, 1, 3, 6, 13, 27], []
    for driver in (jaxcd.estimate, jaxcd.expected_gap):
        found = score(case, driver)
        for name, values, form in (
            ("median / exact", np.median(found.ratio, 0), ".2f"),
            ("intervals that hold the exact mean", found.covered.mean(0), ".0%"),
            ("called `reliable`", found.reliable.mean(0), ".0%"),
            ("called `reliable`, but miss", (found.reliable & ~found.covered).mean(0), ".0%"),
        ):
            rows.append([f"`{driver.__name__}`", name, *(f"{v:{form}}" for v in values[shown])])
    decades = [f"{(record + 1) * DECADES / RECORDS:g}" for record in shown]
    return harness.table(["", "decades of decay", *decades], rows)


def problems():
    rows = []
    for name, case in cases().items():
        found = score(case, jaxcd.expected_gap)
        shares = found.covered.mean(0).min(), rms_error(found).max(), found.reliable.mean(0).min()
        rows.append([name, f"{len(case.exact) - 1:,}", f"{found.ratio[:, -1].mean():.2f}"])
        rows[-1] += [f"{share:.0%}" for share in shares]
    header = ["problem", "steps", "last mean / exact", "least coverage", "largest rms error"]
    return harness.table([*header, "least share `reliable`"], rows)


def too_few_runs():
    case, rows = grid(), []
    for runs in (32, 64, 128, 256, 512):
        found = score(case, jaxcd.expected_gap, runs)
        trusted = found.covered[found.reliable]
        rows.append(
            [runs, f"{found.covered[:, -1].mean():.0%}", f"{found.reliable[:, -1].mean():.0%}"]
        )
        rows[-1].append(f"{trusted.mean():.0%}" if trusted.size else "none is")
    header = ["runs", "coverage at 14 decades", "`reliable` there", "coverage where `reliable`"]
    return harness.table(header, rows)


def main():
    jax.config.update("jax_enable_x64", True)
    harness.report_sections("resampling.md", "coverage", (side_by_side, problems, too_few_runs))


if __name__ == "__main__":
    main()
