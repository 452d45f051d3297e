"""What this machine offers. Imports no JAX."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from evo_jax.errors import InputError

_PROCESS = Path("/proc/self")


def check_platform() -> None:
    if sys.platform == "win32":
        raise InputError(
            "evo-jax does not run on Windows itself. Run `wsl --install`, and use it inside WSL."
        )


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup folders of either version, with all above them: each limits it."""
    try:
        groups, mounts = ((_PROCESS / name).read_text() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    for _, names, group in (line.split(":", 2) for line in groups.splitlines()):
        for fields in map(str.split, mounts.splitlines()):
            first = fields[-3] == "cgroup" and controller in fields[-1].split(",")
            if (first and controller in names.split(",")) or (
                fields[-3] == "cgroup2" and not names
            ):
                # A container mounts only its own part of the tree.
                path, root, mount = Path(group), Path(fields[3]), Path(fields[4])
                inner = path.relative_to(root) if path.is_relative_to(root) else Path()
                yield from (mount / part for part in (inner, *inner.parents))


def cores() -> int:
    """The cores that this process may use: under Slurm, taskset or a CPU quota, not all."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = count or 1
    for folder in _cgroups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        quota = [word for name in names for word in _words(folder / name)]
        if len(quota) == 2 and quota[0].isdigit():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return count


def memory_limit() -> float:
    """The bytes that this process's cgroups allow."""
    names = ("memory.max", "memory.limit_in_bytes")
    words = [word for f in _cgroups("memory") for name in names for word in _words(f / name)]
    return min((int(word) for word in words if word.isdigit()), default=math.inf)


def cache_folder() -> Path:
    """Where compiled programs and Safety Gymnasium's environment are kept between runs."""
    if chosen := os.environ.get("EVO_JAX_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evo-jax"
