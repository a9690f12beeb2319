"""What the machine, or the container, lets this process use."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

import psutil


@functools.cache
def host_bytes() -> int:
    """Return the machine's memory, or the limit of a Linux control group if that is lower."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's groups and of all groups above them."""
    try:
        entries = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (entry.split(":", 2) for entry in entries):
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 has no controllers here. A container may see its own group as the top one.
        top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no file, or "max"
                yield int((root / "sys/fs/cgroup" / top / folder / name).read_text())
