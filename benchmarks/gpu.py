"""Kernels, waits and memory on a T4, read from XLA's GPU compiler. No time is measured.

python -m benchmarks.gpu [--write] [steps] [solving] [memory]
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402

import jaxcd  # noqa: E402
from benchmarks import harness, scan_peer, workloads  # noqa: E402
from benchmarks.gpu_program import compile_for, count, solve_as_on_a_card, waits_of  # noqa: E402
from jaxcd._studies.plan import Request, make_plan  # noqa: E402

KEY, RUNS, STEPS = jax.random.key(0), 4096, 10_000


def in_lockstep(name, function, problem):
    loop = count(compile_for("T4", function, problem)).main_loop
    return [name, f"{loop.kernels / loop.scatters:.2f}", f"{loop.scatters:,}"]


def one_run_in_waves(blocks):
    """The compiler gives the kernels of a trip, and a run on the CPU the number of trips."""
    problem, steps = jaxcd.datasets.random_logistic(blocks, seed=0), 10 * blocks

    def trace(problem):
        return jaxcd.run(problem, KEY, steps, schedule="waves").values

    trips = waits_of(lambda: trace(problem)) - 1
    return steps / trips / count(compile_for("T4", trace, problem)).main_loop.kernels, steps / trips


def steps():
    workload = workloads.make("logistic", 1000)
    problem, keys = workload.problem, jax.random.split(KEY, RUNS)

    def study(**options):
        return lambda problem: jaxcd.estimate(problem, KEY, STEPS, RUNS, **options).mean

    plain = count(
        compile_for("T4", lambda keys: scan_peer.prepare(workload, keys, STEPS, 1000)(), keys)
    )
    rows = [
        [
            "plain `scan` under `vmap`",
            f"{plain.kernels / STEPS:.2f}",
            "all" if not plain.loops else "?",
        ],
        in_lockstep("`estimate`", study(), problem),
        in_lockstep("`estimate`, `record_every=1`", study(record_every=1), problem),
        in_lockstep(
            "`expected_gap`", lambda p: jaxcd.expected_gap(p, KEY, STEPS, RUNS).mean, problem
        ),
    ]
    for blocks in (10**5, 10**6):
        per_kernel, per_wait = one_run_in_waves(blocks)
        rows.append(
            [f"`run` in waves, N = {blocks:,}", f"1 / {per_kernel:.0f}", f"{per_wait:,.0f}"]
        )
    return harness.table(["program", "kernels a step", "steps between waits"], rows)


def solving():
    problems = {
        "300-bus dispatch with limits": jaxcd.datasets.ieee300(limits=True),
        "logistic, N = 10,000": jaxcd.datasets.random_logistic(10_000, seed=0),
        "entropy, N = 1,000": jaxcd.Problem(jaxcd.costs.entropy(jnp.arange(1.0, 1001)), 1),
        "logistic, N = 1,000, n = 4": jaxcd.datasets.random_logistic(1000, seed=0, goods=4),
        "quadratic with limits, N = 1,000, n = 4": workloads.make("limits", 1000, 4).problem,
    }
    rows = [
        [name, int(jaxcd.solve(problem).steps), waits_of(lambda p=problem: solve_as_on_a_card(p))]
        for name, problem in problems.items()
    ]
    return harness.table(["problem", "Newton steps", "waits"], rows)


def memory():
    rows = []
    for blocks, runs, method in (
        (1000, RUNS, jaxcd.Pairwise()),
        (10**5, 1000, jaxcd.Pairwise()),
        (10**5, 500, jaxcd.Accelerated()),
    ):
        problem = jaxcd.datasets.random_logistic(blocks, seed=0)

        def study(problem, runs=runs, method=method):
            return jaxcd.estimate(problem, KEY, 10 * problem.num_blocks, runs, method=method).mean

        used = compile_for("T4", study, problem).memory_analysis()
        peak = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        plan = make_plan(problem, method, Request(10 * blocks, None, None, "auto", None, runs))
        planned = plan.unit_bytes * plan.schedules()[1].lanes
        name = f"`{type(method).__name__}`, N = {blocks:,}, {runs:,} runs"
        rows.append([name, f"{peak / 2**20:,.0f}", f"{planned / 2**20:,.0f}"])
    return harness.table(["study", "the compiler's peak, MB", "jaxcd's estimate, MB"], rows)


if __name__ == "__main__":
    harness.report_sections("performance.md", "gpu", (steps, solving, memory))
