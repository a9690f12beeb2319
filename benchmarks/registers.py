"""The registers and spills of each kernel of `python -m jaxcd --check`, as ptxas counts them.

It needs no card: pip install ".[gpu-compiler]"
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax

import jaxcd
from benchmarks import harness
from jaxcd._check import cases
from jaxcd._compat.internals import cuda_folder, settings_as
from jaxcd._kernel import handler, native
from jaxcd._kernel.card import launch

CARDS = {"T4": "sm_75", "H100": "sm_90"}


class Counts(NamedTuple):
    registers: int
    spilled_bytes: int
    stack_bytes: int


def ptx_of(function, *arguments):
    """Return the PTX of each kernel that a card would be given."""
    found = []

    def noted(text, compile_=launch.ptx_of):
        found.append(compile_(text))
        return found[-1]

    with (
        mock.patch.object(launch, "ptx_of", noted),
        mock.patch.object(native, "_trouble", lambda _: None),
        mock.patch.object(handler.registered(launch.CARD), "load"),
    ):
        jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    return found


def ptx_of_case(case):
    study = jaxcd.expected_gap if case.resampled else jaxcd.estimate

    def mean(problem, key):
        options = {"method": case.method, "x0": case.x0, "schedule": "kernel"}
        return study(problem, key, 20_000, 1000, **options).mean

    with settings_as({"jax_enable_x64": case.x64}):
        return max(ptx_of(mean, case.problem, jax.random.key(0)), key=len)


def assembled(ptx, architecture):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_bytes(ptx)
        command = [cuda_folder() / "bin/ptxas", "-v", "-arch", architecture, "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    units = "registers", "bytes spill stores", "bytes stack frame"
    return Counts(*(max(map(int, re.findall(rf"(\d+) {unit}", done.stderr))) for unit in units))


def main():
    rows = []
    for case in cases():
        ptx = ptx_of_case(case)
        counts = [assembled(ptx, architecture) for architecture in CARDS.values()]
        spilled = max(each.spilled_bytes for each in counts)
        rows.append([case.name, *(each.registers for each in counts), spilled])
    header = ["kernel", *(f"registers, {card}" for card in CARDS), "bytes spilled"]
    print(harness.table(header, rows))


if __name__ == "__main__":
    main()
