"""What each piece that inspects or rewrites programs gains: the time without it, over that with it.

python -m benchmarks.ablations [--write] [part of a piece's name ...]

A process with the piece and one without it take turns, so that a slow spell of the machine hits
both. They have one core.
"""

import contextlib
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, waiting, workloads
from jaxcd._compat.releases import OLD_XLA

ROUNDS = 3  # of fresh processes, since where a process lays out its memory changes its speed


class Case(NamedTuple):
    """What is timed: `prepare` returns a call, which each process makes `calls` times."""

    prepare: Callable
    calls: int = 25


def first_call(job):
    return Case(lambda: lambda: job(jax.random.key(0)), calls=1)


def study(kind, blocks, goods, runs, steps):
    def prepare():
        problem, key = workloads.make(kind, blocks, goods).problem, jax.random.key(0)
        return lambda: jaxcd.estimate(problem, key, steps, runs, record_at=[]).values

    return Case(prepare)


def solve_of(make):
    def prepare():
        problem = make()
        return lambda: jaxcd.solve(problem).x

    return Case(prepare, calls=10)


def resampled_study(problem, passes=32):
    key, best, steps = jax.random.key(0), jaxcd.solve(problem), passes * problem.num_blocks
    return lambda: jaxcd.expected_gap(problem, key, steps, 1000, optimum=best).status


def method_steps(method, blocks=1000):
    def prepare():
        problem, key = workloads.make("quadratic", blocks).problem, jax.random.key(0)
        return lambda: jaxcd.estimate(problem, key, 30_000, 32, method=method, record_at=[]).values

    return Case(prepare, calls=10)


def sweep_of_totals():
    blocks, key = workloads.make("logistic", 1000).problem.blocks, jax.random.key(0)
    last = jax.jit(jax.vmap(lambda total: jaxcd.run(jaxcd.Problem(blocks, total), key, 50_000).x))
    return lambda: last(jnp.arange(16.0))


def gradient_of_a_run():
    blocks, key = workloads.make("quadratic", 100_000).problem.blocks, jax.random.key(0)
    slope = jax.jit(jax.grad(lambda t: jaxcd.run(jaxcd.Problem(blocks, t), key, 20_000).values[-1]))
    return lambda: slope(1.0)


def interacting_goods(blocks=1000, goods=32):
    def cost(x, center):
        return ((x - center) ** 2).sum() / 2 + jax.nn.logsumexp(x)

    centers = np.random.default_rng(0).normal(size=(blocks, goods))
    return jaxcd.Problem(jaxcd.Blocks(cost, centers, lipschitz=2), np.zeros(goods))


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
        "jaxcd._compat.options.knows_option",
        lambda *_: False,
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
    "tiny matrices call no library": (
        "jaxcd._arrays.dense._TINY_ORDER",
        0,
        "`solve` under `vmap`, N = 24, 4 rows",
        Case(lambda: workloads.batch_with_rows(24, 4).solve, calls=10),
    ),
    "Newton's method on the prices comes first": (
        "jaxcd._solvers.tuning.FEW_ROWS",
        0,
        "`solve` under `vmap`, N = 24, 4 rows",
        Case(lambda: workloads.batch_with_rows(24, 4).solve, calls=10),
    ),
    "a matching is one update": (
        "jaxcd._execution.steppers.matching.ByMatchings",
        type(None),
        "steps of `Shuffled()` pairs",
        method_steps(jaxcd.Pairwise(jaxcd.samplers.Shuffled())),
    ),
    "a sweep shares its draws": (
        "jaxcd._execution.jobs.sweep._NARROWEST",
        10**9,
        "`run` under `vmap`, 16 totals, logistic cost",
        Case(sweep_of_totals, calls=10),
    ),
    "reverse mode keeps only the drawn rows": (
        "jaxcd._methods.block_method.BlockMethod._block_steps",
        lambda *_: None,
        "`grad` of `run`, N = 1e5",
        Case(gradient_of_a_run, calls=3),
    ),
    "a block's numbers share a cache line": (
        "jaxcd._model.table._LONGEST_PACKED_ROW",
        0,
        "steps on the logistic cost, N = 1e6",
        study("logistic", 10**6, None, 1, 2 * 10**6),
    ),
    "gradient steps come before Newton steps": (
        "jaxcd._solve.price_search.can_approach",
        lambda _: False,
        "`solve`, N = 1,000, 32 goods that interact",
        solve_of(interacting_goods),
    ),
    "populations are read in spans": (
        "jaxcd._execution.population._runs_at_once",
        lambda _: 10**9,
        "`expected_gap`, N = 30,000",
        Case(lambda: resampled_study(jaxcd.datasets.random_quadratic(30_000, seed=0), 2), calls=2),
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


def serve(name, how):
    """Time the piece's case once for each line of input."""
    harness.use_cores(1)
    target, replacement, _, case = PIECES[name]
    jax.block_until_ready(jnp.zeros(()))
    with mock.patch(target, replacement) if how == "out" else contextlib.nullcontext():
        call = case.prepare()
        print("ready", flush=True)
        for _ in sys.stdin:
            print(harness.seconds(call), flush=True)


@contextlib.contextmanager
def timer(name, how):
    """Start a process that serves the case, and yield a function that has it timed once."""
    command, pipe = [sys.executable, "-m", __spec__.name, "serve", name, how], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

        def seconds():
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        process.stdout.readline()
        yield seconds


def gain(name, calls):
    """The best time without the piece, over the best time with it."""
    times = []
    for _ in range(ROUNDS):
        with timer(name, "in") as kept, timer(name, "out") as out:
            times += [(kept(), out()) for _ in range(calls)]
    best_kept, best_out = np.min(times, axis=0)
    return best_out / best_kept


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["serve"]:
        return serve(*sys.argv[2:])
    wanted, rows = [word for word in sys.argv[1:] if not word.startswith("--")], []
    for name, (_, _, title, case) in PIECES.items():
        if not wanted or any(word in name for word in wanted):
            rows.append([name, title, f"{gain(name, case.calls):.2f}"])
            print(*rows[-1], file=sys.stderr)
    text = (
        f"{harness.table(['piece', 'case', 'time without / with'], rows)}\n\n({harness.machine()}.)"
    )
    harness.report("performance.md", f"ablations {'older' if OLD_XLA else 'newer'}", text)


if __name__ == "__main__":
    main()
