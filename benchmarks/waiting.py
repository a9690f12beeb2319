"""The wait for a first answer, beside peers. Each figure is the best of a few fresh processes.

python -m benchmarks.waiting [--write]
"""

import os
import sys
import tempfile

import jax
import jax.numpy as jnp

import jaxcd
from benchmarks import harness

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


def with_rows(_):
    rows = {"carbon": jaxcd.Constraint([1.0, 0.4, 0.0], at_most=560)}
    return jaxcd.solve(jaxcd.Problem(small().blocks, 975, constraints=rows)).x


def first_mean_gap(key):
    return jaxcd.expected_gap(jaxcd.datasets.ieee300(), key, 300, 1000).mean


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
    "`solve` with constraints": (None, with_rows, 2),
    "the same, from the persistent cache": (None, with_rows, 2),
    "`estimate`": (None, first_study, 3),
    "`expected_gap`": (None, first_mean_gap, 3),
    "the same, from the cache": (None, first_mean_gap, 3),
    "`estimate`, 200 unlike cost functions": (None, unlike, 1),
}


def fresh(name):
    before, job, _ = JOBS[name]
    key = jax.random.key(0)
    if before:
        before(key)
    print(harness.seconds(lambda: job(key)))


def measure(name, repeats):
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        settings = os.environ | (cache if "cache" in name else {})
        return min(
            harness.in_fresh_process(__spec__.name, "fresh", name, env=settings)[0]
            for _ in range(repeats)
        )


def main():
    if sys.argv[1:2] == ["fresh"]:
        return fresh(sys.argv[2])
    harness.use_cores(1)
    rows = [[name, f"{measure(name, repeats):.2g}"] for name, (*_, repeats) in JOBS.items()]
    text = harness.table(["first call", "s"], rows)
    harness.report("performance.md", "waiting", f"{text}\n\n({harness.machine()}.)")


if __name__ == "__main__":
    main()
