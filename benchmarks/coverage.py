"""How near both estimators come to the exact mean gap: the tables of docs/resampling.md.

python -m benchmarks.coverage [--write] [the names of any sections]
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxcd
from benchmarks import harness, quadratic_family, workloads
from jaxcd import MultiBlock, Pairwise, datasets, theory

REPEATS, RUNS, DECADES, RECORDS = 200, 1000, 14, 28
# The records of one study miss together, so each study of the family is made with several keys.
FAMILY_REPEATS = 4
DRIVERS = jaxcd.expected_gap, jaxcd.estimate


class Case(NamedTuple):
    problem: jaxcd.Problem
    method: jaxcd.Method
    exact: np.ndarray  # the mean gap at every step
    x0: np.ndarray | None = None


class Score(NamedTuple):
    """Each field has a row a repeat, and a column for each record after step 0."""

    ratio: np.ndarray  # of the estimate to the exact mean
    covered: np.ndarray
    reliable: np.ndarray
    resolved: np.ndarray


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


def score(case, driver, runs=RUNS, repeats=REPEATS, records=RECORDS, seed=1):
    steps, best = len(case.exact) - 1, jaxcd.solve(case.problem)
    at = np.linspace(0, steps, records + 1).round()
    rows = []
    for key in jax.random.split(jax.random.key(seed), repeats):
        options = {"method": case.method, "x0": case.x0, "optimum": best, "record_at": at}
        mean = driver(case.problem, key, steps, runs, **options)
        mean = mean.gap() if driver is jaxcd.estimate else mean
        exact, (low, high) = case.exact[mean.steps], map(np.asarray, mean.interval())
        covered = (low <= exact) & (exact <= high)
        rows.append((np.asarray(mean.mean) / exact, covered, mean.reliable, mean.resolved))
    return Score(*(np.array(column)[:, 1:] for column in zip(*rows, strict=True)))


def rms_error(found):
    return np.sqrt(((found.ratio - 1) ** 2).mean(0))


def side_by_side():
    case, shown, rows = grid(), [1, 3, 6, 13, 27], []
    for driver in (jaxcd.estimate, jaxcd.expected_gap):
        found = score(case, driver)
        for name, values, form in (
            ("median / exact", np.median(found.ratio, 0), ".2f"),
            ("coverage", found.covered.mean(0), ".0%"),
            ("called `reliable`", found.reliable.mean(0), ".0%"),
        ):
            rows.append([f"`{driver.__name__}`: {name}", *(f"{v:{form}}" for v in values[shown])])
    decades = [f"{(record + 1) * DECADES / RECORDS:g}" for record in shown]
    return harness.table(["decades of decay", *decades], rows)


def family_scores(numbers, repeats=FAMILY_REPEATS, drivers=DRIVERS):
    """Yield a score for each driver, for each study in each precision."""
    for number in numbers:
        study = quadratic_family.generate(number)
        exact = quadratic_family.exact_means(study)
        for precision in ("float32", "float64"):
            with harness.precision(precision):
                case = Case(study.problem(), study.method(), exact, study.x0)
                scores = [score(case, driver, repeats=repeats, seed=number) for driver in drivers]
            yield scores


def pooled(scores):
    """The share of resolved records that is reliable, and their coverage and worst factor."""
    fields = zip(*scores, strict=True)
    ratio, covered, reliable, resolved = (np.concatenate(parts, axis=None) for parts in fields)
    worst = np.exp(np.abs(np.log(ratio[reliable])).max())
    return reliable.sum() / resolved.sum(), covered[reliable].mean(), worst


def family():
    studies = list(family_scores(range(quadratic_family.SIZE)))
    rows = []
    for driver, scores in zip(DRIVERS, zip(*studies, strict=True), strict=True):
        reliable, coverage, worst = pooled(scores)
        rows.append([f"`{driver.__name__}`", f"{reliable:.0%}", f"{coverage:.1%}", f"{worst:.2f}"])
    return harness.table(["", "called `reliable`", "coverage", "worst factor"], rows)


def comparison_scores(driver, same_key, repeats=REPEATS, runs=RUNS, records=RECORDS):
    """Compare momentum with `Pairwise` on a 3 × 3 grid, at each second decade of the latter.

    Each result has a row a repeat, and is 1 or 0 as an interval holds the truth, or NaN if refused.
    """
    problem, graph = datasets.random_quadratic(9, seed=0), workloads.grid(3)
    methods = workloads.Momentum(0.3, graph), Pairwise(graph)
    second = pairs_case(problem, methods[1], 8000).exact
    first = theory.exact_expectation(problem, len(second) - 1, method=methods[0], gap=True)
    at, best = np.linspace(0, len(second) - 1, records + 1).round(), jaxcd.solve(problem)
    steps, ratios = [], []
    for key, other in jax.random.split(jax.random.key(2), (repeats, 2)):
        options = {"optimum": best, "record_at": at}
        a, b = (
            driver(problem, own, int(at[-1]), runs, method=method, **options)
            for method, own in zip(methods, (key, key if same_key else other), strict=True)
        )
        a, b = (a.gap(), b.gap()) if driver is jaxcd.estimate else (a, b)
        with warnings.catch_warnings(action="ignore", category=jaxcd.StatusWarning):
            levels = first[0] * 0.1 ** np.arange(1, DECADES, 2)
            steps.append([held(a.steps_to(eps), (first <= eps).argmax()) for eps in levels])
            ratios.append(held(a.versus(b), (first / second)[a.steps])[1:])
    return np.array(steps), np.array(ratios)


def held(interval, truth):
    estimate, low, high = map(np.asarray, interval)
    return np.where(np.isfinite(estimate), (low <= truth) & (truth <= high), np.nan)


def comparisons():
    rows = []
    for driver in DRIVERS:
        for same_key in (True, False):
            rows.append([f"`{driver.__name__}`, {'one key' if same_key else 'two keys'}"])
            for found in comparison_scores(driver, same_key):
                rows[-1] += [f"{np.isfinite(found).mean():.0%}", f"{np.nanmean(found):.1%}"]
    header = ["", "`steps_to`: given", "coverage", "`versus`: given", "coverage"]
    return harness.table(header, rows)


def main():
    jax.config.update("jax_enable_x64", True)
    sections = side_by_side, family, comparisons
    harness.report_sections("resampling.md", "coverage", sections, {family: "both precisions"})


if __name__ == "__main__":
    main()
