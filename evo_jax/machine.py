"""What this machine offers. Imports no JAX."""

import os
from pathlib import Path


def cores() -> int:
    """The cores that this process may use, which under Slurm or taskset is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cache_folder() -> Path:
    """Where compiled programs and Safety Gymnasium's environment are kept between runs."""
    if chosen := os.environ.get("EVO_JAX_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evo-jax"
