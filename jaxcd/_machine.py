"""What the machine, or the container, lets this process use."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


@functools.cache
def host_bytes() -> int:
    """Return the machine's memory, or the limit of a Linux control group if that is lower."""
    return min([psutil.virtual_memory().total, *memory_limits(Path("/"))])


def usable_cores() -> int:
    """Return the cores that the process may run on, or its CPU quota if that is lower."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_own_cpu_quotas()])


@functools.cache
def _own_cpu_quotas() -> list[int]:
    return list(cpu_quotas(Path("/")))


def memory_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control groups."""
    for folder in _control_groups(root, "memory"):
        yield from _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")


def cpu_quotas(root: Path) -> Iterator[int]:
    """Yield the CPU quotas of this process's control groups, rounded up to whole cores."""
    for folder in _control_groups(root, "cpu"):
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        match _numbers(folder / "cpu.max") or older:
            case [quota, period] if quota > 0:
                yield -(-quota // period)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups, and of all groups above them."""
    try:
        entries = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (entry.split(":", 2) for entry in entries):
        # Version 2 names no controllers here. A container may see its own group as the top one.
        if not controllers or controller in controllers.split(","):
            top = root / "sys/fs/cgroup" / (controllers and controller)
            own = Path(group.lstrip("/"))
            yield from (top / folder for folder in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Return those in a file. There are none if it is missing, or says "max" for no limit."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
