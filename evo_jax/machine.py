"""What this machine offers. Imports no JAX."""

import ctypes
import os
import platform
from pathlib import Path


def cores() -> int:
    """The cores that this process may use, which under Slurm or taskset is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Have glibc's allocator reuse large blocks. Call it before any thread starts.

    XLA allocates an epoch's working memory anew each time. By default glibc maps a block of that
    size afresh, and faulting its pages in takes about a tenth of the epoch.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8  # The options' numbers in malloc.h.
        for option, value in ((trim_threshold, -1), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def cache_folder() -> Path:
    """Where compiled programs and Safety Gymnasium's environment are kept between runs."""
    if chosen := os.environ.get("EVO_JAX_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evo-jax"
