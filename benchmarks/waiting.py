"""The wait for a first answer. Each figure is the best of a few fresh processes.

python -m benchmarks.waiting [--write] [FOLDER]

FOLDER is a checkout of another commit, to be timed beside this one. For the first release:
git worktree add ../first-release 2c16027
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcd

ROOT = Path(__file__).resolve().parent.parent
KINDS = (
    jnp.cosh,
    jnp.square,
    jax.nn.softplus,
    lambda x: jnp.sqrt(1 + x**2),
    jnp.exp,
    lambda x: x**4,
)


def small():
    params = {"a": [0.004, 0.006, 0.009], "b": [5.3, 5.5, 5.8]}
    plants = jaxcd.Blocks(
        lambda x, p: p["a"] * x**2 + p["b"] * x, params, lower=100, upper=[450, 350, 225]
    )
    return jaxcd.Problem(plants, total=975)


def first_answer(key):
    problem = small()
    return jaxcd.solve(problem).x, jaxcd.estimate(problem, key, 20, 1000).mean


def other_sizes(key):
    return jaxcd.estimate(small(), key, 500, 300).mean


def compare(key):
    return repr(jaxcd.theory.compare(jaxcd.datasets.ieee300(), key, 300, 200))


def alike(key, count=200):
    costs = [lambda x, c=c: (x - c) ** 2 + jnp.sqrt(c + x**2) for c in range(1, count + 1)]
    return jaxcd.estimate(jaxcd.Problem(costs), key, 1000, 10).mean


def unlike(key):
    def cost(x, number):
        return x**2 + sum(KINDS[number // 6**place % 6](x / (2 + place)) for place in range(3))

    costs = [lambda x, number=number: cost(x, number) for number in range(200)]
    return jaxcd.estimate(jaxcd.Problem(costs), key, 1000, 10).mean


# name: what is done first, what is timed, and the number of processes
JOBS = {
    "`solve` and then `estimate`, three blocks": (None, first_answer, 5),
    "then `estimate` with other `steps` and `runs`": (first_answer, other_sizes, 1),
    "the first row, from the persistent cache": (None, first_answer, 3),
    "`theory.compare`, 300-bus case": (None, compare, 1),
    "`estimate`, 200 costs that differ in their constants": (None, alike, 1),
    "`estimate`, 200 costs that differ in their operations": (None, unlike, 1),
}


def fresh(name):
    before, job, _ = JOBS[name]
    key, programs = jax.random.key(0), []
    if before:
        jax.block_until_ready(before(key))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(event.endswith("backend_compile_duration"))
    )
    start = time.perf_counter()
    jax.block_until_ready(job(key))
    print(time.perf_counter() - start, sum(programs))


def main():
    if sys.argv[1:2] == ["fresh"]:
        return fresh(sys.argv[2])
    from benchmarks import harness
    from jaxcd._compat.releases import OLD_XLA

    def measure(folder, name, cache):
        settings = {"PYTHONPATH": str(folder)}
        if "cache" in name:
            settings |= {
                "JAX_COMPILATION_CACHE_DIR": cache,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
        return harness.in_fresh_process(
            "waiting", "fresh", name, cwd=ROOT / "benchmarks", env=os.environ | settings
        )

    folders, rows = [ROOT, *(Path(a).resolve() for a in sys.argv[1:] if a != "--write")], []
    for name, (*_, repeats) in JOBS.items():
        with tempfile.TemporaryDirectory() as cache:
            rounds = [[measure(folder, name, cache) for folder in folders] for _ in range(repeats)]
        (ours, programs), *others = map(min, zip(*rounds, strict=True))
        rows.append([name, f"{ours:.2f}", f"{programs:.0f}"])
        for theirs, count in others:
            rows[-1] += [f"{theirs:.2f}", f"{count:.0f}", f"{ours / theirs:.2f}"]
    header = ["job", "s", "programs"] + ["first release: s", "programs", "time / its time"] * len(
        others
    )
    text = f"{harness.table(header, rows)}\n\n({harness.machine()}.)"
    harness.report("performance.md", f"waiting {'older' if OLD_XLA else 'newer'}", text)


if __name__ == "__main__":
    main()
