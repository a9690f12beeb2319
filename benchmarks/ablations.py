"""What each piece that inspects or rewrites programs gains: the time without it, over that with it.

python -m benchmarks.ablations [part of a piece's name ...]

A process with the piece and one without it take turns, so that a slow spell of the machine hits
both. They have one core, unless the case says otherwise.
"""

import contextlib
import itertools
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks import harness, jobs, waiting, workloads

ROUNDS = 2  # of fresh processes, since where a process lays out its memory changes its speed


class Case(NamedTuple):
    """What is timed: `prepare` returns a call, which each process makes `calls` times."""

    prepare: Callable
    calls: int = 25
    cores: int = 1
    dtype: str = "float64"


def first_call(job, cores=1):
    return Case(lambda: lambda: job(jax.random.key(0)), calls=1, cores=cores)


def later_calls(job):
    """Each call of the job gets another number, after one that is not timed."""

    def prepare():
        numbers = itertools.count(130)
        job(next(numbers))
        return lambda: job(next(numbers))

    return Case(prepare, calls=1)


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


def mean_gap_with_islands_of(size):
    return jaxcd.expected_gap(jaxcd.datasets.ieee300(), jax.random.key(0), 300, 8 * size).mean


def flow_on_a_ring(nodes=400):
    edges, rng = np.c_[np.arange(nodes), np.roll(np.arange(nodes), 1)], np.random.default_rng(0)
    links = jaxcd.costs.linear(rng.normal(size=nodes), lower=-2, upper=2)
    flow = jaxcd.Constraint.flow(edges, np.tile([1.0, -1.0], nodes // 2))
    return jaxcd.Problem(links, constraints={"flow": flow})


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
        "first `solve`, 3 goods that interact",
        first_call(lambda _: jaxcd.solve(interacting_goods(20, 3)).x),
    ),
    "a cost's constants become data": (
        "jaxcd._problem.problem.with_constants_as_data",
        lambda cost, *_: cost,
        "`solve` with another constant in the cost",
        later_calls(lambda number: jaxcd.solve(waiting.small(number / 100)).x),
    ),
    "islands have spare capacity": (
        "jaxcd._studies.resampling.sizes._CAPACITY_ENTRIES",
        0,
        "`expected_gap` with another number of runs",
        later_calls(mean_gap_with_islands_of),
    ),
    "the host reads XLA's buffers in place": (
        "jaxcd._compat.host.experimental",
        lambda *_: None,
        "`solve`, flow on a ring of 400",
        solve_of(flow_on_a_ring),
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
    "runs in the lanes of a vector": (
        "jaxcd._execution.binding._CHEAP_STEP",
        10**9,
        "steps on the logistic cost, in float32",
        study("logistic", 1000, None, 64, 20_000)._replace(dtype="float32"),
    ),
    "prefetching": (
        "jaxcd._execution.block_loop._UNCACHED_BLOCKS",
        10**9,
        "steps on the logistic cost, N = 1e6",
        study("logistic", 10**6, None, 1, 10**7)._replace(calls=5),
    ),
    "draws are made a chunk ahead": (
        "jaxcd._execution.block_loop._CHUNK",
        1,
        "steps on a quadratic, in float32",
        study("quadratic", 1000, None, 64, 50_000)._replace(dtype="float32"),
    ),
    "a row's columns are read together": (
        "jaxcd._kernel.arrays._NEIGHBOURS",
        0,
        "steps on the logistic cost, in float32",
        study("logistic", 1000, None, 64, 50_000)._replace(dtype="float32"),
    ),
    "known bounds spare range checks": (
        "jaxcd._kernel.ir.Value.at_most",
        lambda value, _: value,
        "steps on a quadratic with limits, in float32",
        study("limits", 1000, None, 64, 50_000)._replace(dtype="float32"),
    ),
    "draws use 64 bits with x64 off": (
        "jaxcd._kernel.wide.settings_as",
        lambda _: contextlib.nullcontext(),
        "`MultiBlock(8)` on a quadratic, in float32",
        Case(jobs.JOBS["8 blocks a step"], dtype="float32"),
    ),
    "tiny matrices call no library": (
        "jaxcd._arrays.dense._TINY_ORDER",
        0,
        "`solve` under `vmap`, N = 24, 4 rows",
        Case(lambda: workloads.batch_with_rows(24, 4).solve, calls=10),
    ),
    "Newton's method on the prices comes first": (
        "jaxcd._solve.interior_point.tuning.FEW_ROWS",
        0,
        "`solve` under `vmap`, N = 24, 4 rows",
        Case(lambda: workloads.batch_with_rows(24, 4).solve, calls=10),
    ),
    "a sweep shares its draws": (
        "jaxcd._execution.binding._SWEPT_BLOCKS",
        0,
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
}


def serve(name, how):
    """Time the piece's case once for each line of input."""
    target, replacement, _, case = PIECES[name]
    harness.use_cores(case.cores)
    jax.block_until_ready(jnp.zeros(()))
    patch = mock.patch(target, replacement) if how == "out" else contextlib.nullcontext()
    with harness.precision(case.dtype), patch:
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
    print(text)


if __name__ == "__main__":
    main()
