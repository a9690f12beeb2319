"""What each piece that inspects or rewrites programs gains: the time without it, over that with it.

python -m benchmarks.ablations [--write] [part of a piece's name ...]

Each time is the best of a few fresh processes, on one core. Tiles avoid waking threads, so they get
two.
"""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, waiting, workloads
from jaxcd._compat.releases import OLD_XLA

ROUNDS = 3


def first_call(job):
    return lambda: harness.seconds(lambda: job(jax.random.key(0)))


def later_call(call):
    return harness.race({"": call}, rounds=9, patience=0.5)[""]


def study(kind, blocks, goods, runs, steps):
    def measure():
        problem, key = workloads.make(kind, blocks, goods).problem, jax.random.key(0)
        return later_call(lambda: jaxcd.estimate(problem, key, steps, runs, record_at=[]).values)

    return measure


def solve_of(make):
    def measure():
        problem = make()
        return later_call(lambda: jaxcd.solve(problem).x)

    return measure


def resampled_study():
    problem, key = jaxcd.datasets.ieee300(), jax.random.key(0)
    best, steps = jaxcd.solve(problem), 32 * problem.num_blocks
    return later_call(lambda: jaxcd.expected_gap(problem, key, steps, 1000, optimum=best).status)


def dense_rows(rows, blocks):
    rng = np.random.default_rng(0)
    constraint = jaxcd.Constraint(rng.normal(size=(rows, blocks)), at_most=1)
    costs = jaxcd.costs.quadratic(rng.uniform(1, 2, blocks), rng.normal(size=blocks), lower=-1)
    return jaxcd.Problem(costs, constraints={"rows": constraint})


def alike_costs(key):
    return waiting.alike(key, count=60)


# For each piece: what is replaced to take it out, by what, the case that it is for, and its timing.
PIECES = {
    "costs of one form share their code": (
        "jaxcd._problem.grouping.FEW_FAMILIES",
        10**9,
        "first `estimate`, 60 costs that differ in their constants",
        first_call(alike_costs),
    ),
    "compiler options": (
        "jaxcd._compat.options.IS_TESTED",
        False,
        "first `solve` and `estimate`, three blocks",
        first_call(waiting.first_answer),
    ),
    "goods that do not interact are found": (
        "jaxcd._compat.inspection.separability._marks",
        lambda *_: [-3],
        "`solve`, N = 1,000, n = 32, with limits",
        solve_of(lambda: workloads.make("limits", 1000, 32).problem),
    ),
    "smooth costs are found": (
        "jaxcd._model.family.is_smooth_everywhere",
        lambda _: False,
        "steps on a quadratic with limits",
        study("limits", 1000, None, 64, 50_000),
    ),
    "lanes for exponentials": (
        "jaxcd._execution.scheduling._VECTOR_LANES",
        None,
        "steps on the logistic cost",
        study("logistic", 1000, None, 64, 20_000),
    ),
    "prefetching": (
        "jaxcd._execution.scheduling._UNCACHED_BLOCKS",
        10**9,
        "steps on the logistic cost, N = 1e6",
        study("logistic", 10**6, None, 1, 2 * 10**6),
    ),
    "wide rows are vectorized": (
        "jaxcd._arrays.row_updates._WIDE_ROW",
        10**9,
        "steps on a quadratic, n = 64",
        study("quadratic", 1000, 64, 8, 50_000),
    ),
    "small products go by tiles": (
        "jaxcd._arrays.reductions._MOST_TILES",
        0,
        "`solve`, 54 dense rows",
        solve_of(lambda: dense_rows(54, 200)),
    ),
    "long sums go by slices": (
        "jaxcd._arrays.reductions._in_slices",
        lambda terms, _, reduce: reduce(terms),
        "`expected_gap`, 300-bus case",
        resampled_study,
    ),
}
if OLD_XLA:  # Later releases compile a loop as one function unasked.
    PIECES = {
        "a loop is one native function": (
            "jaxcd._compat.native.OLD_XLA",
            False,
            "steps on the logistic cost",
            study("logistic", 1000, None, 64, 20_000),
        ),
        "compiler options": PIECES["compiler options"],
    }


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["fresh"]:
        harness.use_cores(2 if "tiles" in sys.argv[2] else 1)
        target, replacement, _, measure = PIECES[sys.argv[2]]
        jax.block_until_ready(jnp.zeros(()))
        with mock.patch(target, replacement) if sys.argv[3] == "out" else contextlib.nullcontext():
            return print(measure())
    wanted, rows = [word for word in sys.argv[1:] if not word.startswith("--")], []
    for name, (_, _, case, _) in PIECES.items():
        if not wanted or any(word in name for word in wanted):
            times = [
                harness.in_fresh_process(__spec__.name, "fresh", name, how)[0]
                for how in ("in", "out") * ROUNDS
            ]
            kept, out = min(times[::2]), min(times[1::2])
            rows.append([name, case, f"{out / kept:.2f}"])
            print(*rows[-1], file=sys.stderr)
    text = (
        f"{harness.table(['piece', 'case', 'time without / with'], rows)}\n\n({harness.machine()}.)"
    )
    harness.report("performance.md", f"ablations {'older' if OLD_XLA else 'newer'}", text)


if __name__ == "__main__":
    main()
