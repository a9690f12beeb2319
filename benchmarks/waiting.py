"""The wait for a first answer, beside peers. Each figure is the best of a few fresh processes.

python -m benchmarks.waiting [--write]
"""

import os
import sys
import tempfile
import time

import jax
import jax.numpy as jnp

import jaxcd
from benchmarks import harness, scan_peer

KINDS = (
    jnp.cosh,
    jnp.square,
    jax.nn.softplus,
    lambda x: jnp.sqrt(1 + x**2),
    jnp.exp,
    lambda x: x**4,
)


def small(scale=1.0):
    params = {"a": [0.004, 0.006, 0.009], "b": [5.3, 5.5, 5.8]}
    plants = jaxcd.Blocks(
        lambda x, p: scale * p["a"] * x**2 + p["b"] * x, params, lower=100, upper=[450, 350, 225]
    )
    return jaxcd.Problem(plants, total=975)


def first_solve(_):
    return jaxcd.solve(small()).x


def load_cvxpy(_):
    import cvxpy  # noqa: F401  (Importing is not timed, for jaxcd either.)


def solve_by_cvxpy(_):
    import cvxpy

    x = cvxpy.Variable(3)
    cost = [0.004, 0.006, 0.009] @ x**2 + [5.3, 5.5, 5.8] @ x
    return cvxpy.Problem(
        cvxpy.Minimize(cost), [sum(x) == 975, x >= 100, x <= [450, 350, 225]]
    ).solve()


def first_study(key):
    problem = jaxcd.datasets.random_logistic(100, seed=0)
    return jaxcd.estimate(problem, key, 200, 100, method=jaxcd.Pairwise("uniform")).mean


def study_by_scan(key):
    return scan_peer.uniform_runs(jaxcd.datasets.random_logistic(100, seed=0), key, 200, 100)


def first_answer(key):
    problem = small()
    return jaxcd.solve(problem).x, jaxcd.estimate(problem, key, 20, 1000).mean


def other_sizes(key):
    return jaxcd.solve(small(1.5)).x, jaxcd.estimate(small(1.5), key, 500, 300).mean


def first_mean_gap(key):
    return jaxcd.expected_gap(jaxcd.datasets.ieee300(), key, 300, 1000).mean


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
    "`solve`, three blocks": (None, first_solve, 3),
    "the same by CVXPY": (load_cvxpy, solve_by_cvxpy, 3),
    "`estimate`, 100 logistic blocks": (None, first_study, 3),
    "the same by a plain `scan`": (None, study_by_scan, 3),
    "`solve` and then `estimate`, three blocks": (None, first_answer, 3),
    "both again, with another constant in the cost and other sizes": (first_answer, other_sizes, 1),
    "both in a later process, from the persistent cache": (None, first_answer, 3),
    "`expected_gap`, 300-bus case": (None, first_mean_gap, 3),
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


def measure(name, repeats):
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        settings = os.environ | (cache if "cache" in name else {})
        return min(
            harness.in_fresh_process(__spec__.name, "fresh", name, env=settings)
            for _ in range(repeats)
        )


def main():
    if sys.argv[1:2] == ["fresh"]:
        return fresh(sys.argv[2])
    found = {name: measure(name, repeats) for name, (*_, repeats) in JOBS.items()}
    rows = [[name, f"{wait:.2f}", f"{programs:.0f}"] for name, (wait, programs) in found.items()]
    text = f"{harness.table(['job', 's', 'programs'], rows)}\n\n({harness.machine()}.)"
    harness.report("performance.md", f"waiting {harness.release()}", text)
    if harness.release() == "newer":
        solve, cvxpy, study, scan, *_ = (wait for wait, _ in found.values())
        harness.headline("first solve", f"{solve:.1f} s, where CVXPY takes {cvxpy:.2f} s")
        harness.headline("first study", f"{study:.1f} s, where a plain `scan` takes {scan:.1f} s")


if __name__ == "__main__":
    main()
