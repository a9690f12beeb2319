"""How near both estimators come to the exact mean gap: the tables of docs/resampling.md.

python -m benchmarks.coverage [--write] [side_by_side] [problems] [too_few_runs] [family]
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxcd
from benchmarks import harness, quadratic_family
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


def family_scores(numbers, repeats=FAMILY_REPEATS, drivers=DRIVERS):
    """Yield the traits of each study in each precision, with a score for each driver."""
    for number in numbers:
        study = quadratic_family.generate(number)
        exact = quadratic_family.exact_means(study)
        for precision in ("float32", "float64"):
            with harness.precision(precision):
                case = Case(study.problem(), study.method(), exact, study.x0)
                scores = [score(case, driver, repeats=repeats, seed=number) for driver in drivers]
            yield study.traits | {"precision": precision}, scores


def pooled(scores):
    """The share of resolved records that is reliable, and their coverage and worst factor."""
    fields = zip(*scores, strict=True)
    ratio, covered, reliable, resolved = (np.concatenate(parts, axis=None) for parts in fields)
    worst = np.exp(np.abs(np.log(ratio[reliable])).max())
    return reliable.sum() / resolved.sum(), covered[reliable].mean(), worst


def family():
    groups = {}
    for traits, scores in family_scores(range(quadratic_family.SIZE)):
        for place, trait in enumerate([("all", ""), *traits.items()]):
            groups.setdefault((place, *trait), []).append(scores)
    rows = []
    for (_, trait, value), members in sorted(groups.items()):
        rows.append([f"{trait}: {value}" if value else trait, len(members)])
        for scores in zip(*members, strict=True):
            reliable, coverage, worst = pooled(scores)
            rows[-1] += [f"{reliable:.0%}", f"{coverage:.1%}", f"{worst:.2f}"]
    header = ["group", "studies", "`expected_gap`: `reliable`", "coverage", "worst factor"]
    return harness.table([*header, "`estimate`: `reliable`", "coverage", "worst factor"], rows)


def main():
    jax.config.update("jax_enable_x64", True)
    sections = side_by_side, problems, too_few_runs, family
    harness.report_sections("resampling.md", "coverage", sections, {family: "both precisions"})


if __name__ == "__main__":
    main()
