"""Timing and reporting shared by the benchmarks."""

import contextlib
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax

DOCS = Path(__file__).resolve().parent.parent / "docs"


def use_cores(count):
    """Pin the process, where the system allows it. Call before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


@contextlib.contextmanager
def precision(name):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", name == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls, rounds=7, patience=3.0):
    """The best time of each call after a warm-up. They take turns, so noise hits all alike."""
    times = {name: [] for name in calls}
    for call in calls.values():
        seconds(call)
    for _ in range(rounds):
        for name, call in calls.items():
            if len(times[name]) < 2 or sum(times[name]) < patience:
                times[name].append(seconds(call))
    return {name: min(taken) for name, taken in times.items()}


def in_fresh_process(module, *args, **options):
    """The numbers that `python -m module args` prints."""
    command = [sys.executable, "-m", module, *map(str, args)]
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout
    return [float(word) for word in output.split()]


def peak_megabytes():
    import resource

    status = Path("/proc/self/status")  # on Linux, ru_maxrss includes the parent's peak
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def machine(dtype=None):
    device = jax.devices()[0]
    name = device.device_kind
    cpuinfo = Path("/proc/cpuinfo")
    if device.platform == "cpu" and cpuinfo.exists():
        found = re.search(r"model name\s*: (.*)", cpuinfo.read_text())
        name = found[1] if found else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    dtype = dtype or ("float64" if jax.config.jax_enable_x64 else "float32")
    return (
        f"JAX {jax.__version__}, Python {platform.python_version()}, {name}, "
        f"{cores} core{'s' * (cores > 1)}, {dtype}"
    )


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(page, name, text):
    """Print a result. With --write, also put it between its markers, if the page has them."""
    print(f"\n{text}", flush=True)
    _write(DOCS / page, name, f"\n\n{text}\n\n")


def headline(name, text):
    """With --write, repeat a figure in the README, if that has markers for it."""
    _write(DOCS.parent / "README.md", name, text)


def _write(path, name, text):
    if "--write" not in sys.argv:
        return
    marked = re.compile(rf"(<!-- {re.escape(name)} -->).*?(<!-- end -->)", re.DOTALL)
    updated, found = marked.subn(lambda m: f"{m[1]}{text}{m[2]}", path.read_text(encoding="utf-8"))
    if found:
        path.write_text(updated, encoding="utf-8")


def report_sections(page, prefix, sections, dtypes=None):
    """Report the sections that the command line names, or else all of them.

    `dtypes` names the precision of any section that sets its own.
    """
    dtypes = dtypes or {}
    for section in [s for s in sections if s.__name__ in sys.argv] or sections:
        report(
            page,
            f"{prefix} {section.__name__}",
            f"{section()}\n\n({machine(dtypes.get(section))}.)",
        )
