"""Time the jobs of jobs.py here, and in another checkout of jaxcd.

git worktree add ../before <commit>
python -m benchmarks.releases ../before [a job's name ...]

The two processes take turns on one core, so that a slow spell of the machine hits both.
"""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import harness, jobs

ROOT = Path(__file__).resolve().parent.parent
SECONDS, ROUNDS = 2, 2  # for each job, and of fresh processes for the waits


@contextlib.contextmanager
def worker(checkout, **variables):
    """Yield a function that has the worker time a job."""
    command = [sys.executable, ROOT / "benchmarks" / "jobs.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def seconds(name):
            print(name, file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float)

        yield seconds


def best_times(workers, name):
    times = [[seconds(name)[0] for seconds in workers]]
    start = time.perf_counter()
    while len(times) < 4 or time.perf_counter() - start < SECONDS:
        times.append([seconds(name)[0] for seconds in workers])
    return np.min(times, 0)


def best_waits(checkouts, kind):
    def fresh(checkout):
        with worker(checkout) as seconds:
            return seconds(f"wait {kind}")

    return np.min([list(map(fresh, checkouts)) for _ in range(ROUNDS)], 0).T


def main():
    checkouts = [ROOT, Path(sys.argv[1]).resolve()]
    wanted, rows = set(sys.argv[2:]) - {"--write"}, []

    def add(name, now, before):
        rows.append([name, f"{1e3 * now:,.1f}", f"{1e3 * before:,.1f}", f"{now / before:.2f}"])
        print(*rows[-1], sep="\t", file=sys.stderr)

    with worker(checkouts[0]) as ours, worker(checkouts[1]) as theirs:
        for name in jobs.JOBS:
            if name in wanted or not wanted:
                add(name, *best_times([ours, theirs], name))
    if "waits" in wanted or not wanted:
        names = ["the first `expected_gap`", *jobs.FURTHER_METHODS]
        for name, times in zip(names, best_waits(checkouts, "quadratic"), strict=True):
            add(name, *times)
    text = harness.table(["job", "ms", "ms before", "ratio"], rows)
    print(text)


if __name__ == "__main__":
    main()
