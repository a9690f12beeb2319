"""The memory of one process that solves many different problems.

python -m benchmarks.long_process [PROBLEMS]

Each cost closes over an array of its own, of 8 MB, and has a Python constant of its own. Every
tenth has other operations too, and so needs a new program.
"""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import psutil

import jaxcd
from benchmarks import harness


def problem_number(number):
    table, constant = np.full(10**6, 1.0 + number), 1 + number / 1000
    power = 2 * (2 + number // 10)

    def cost(x, a):
        return constant * a * x**2 + jnp.mean(table) * x + (x / 100) ** power

    return jaxcd.Problem(jaxcd.Blocks(cost, [1.0, 2, 3]), total=1)


def main():
    jax.config.update("jax_enable_x64", True)
    count, rows = int(next((word for word in sys.argv[1:] if word.isdigit()), 1000)), []
    for number in range(1, count + 1):
        assert jaxcd.solve(problem_number(number)).converged
        if number % (count // 5) == 0:
            gc.collect()
            process = psutil.Process()
            maps = len(process.memory_maps(grouped=False)) if psutil.LINUX else 0
            rows.append([f"{number:,}", f"{process.memory_info().rss / 2**20:,.0f}", f"{maps:,}"])
    table = harness.table(["problems solved", "resident MB", "memory maps"], rows)
    print(table)


if __name__ == "__main__":
    main()
