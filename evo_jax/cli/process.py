"""Changes to the whole process, which the command line may make but the Python API must not."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evo_jax.logs import log

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _drop_damaged_programs(name: str) -> None:
    """Delete the cache entries of the program `name`, since JAX rewrites only missing entries.

    All entries of that name are deleted, because finding the damaged one would depend on how JAX
    compresses them.
    """
    for entry in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob(f"{name}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    log.info("A compiled program in the cache was damaged. Compiling it again.")


def set_up_jax() -> None:
    """Turn off JAX's preallocation of GPU memory, and repair its compilation cache as needed.

    Call this before JAX starts. A damaged cache entry is deleted when JAX warns about it.
    """
    # JAX would take most of a GPU's memory at once, and `eval` could not run beside training.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *rest: Any, **options: Any) -> None:
        damaged = _UNREADABLE.match(str(message))
        if damaged and "JAX_COMPILATION_CACHE_DIR" in os.environ:
            _drop_damaged_programs(damaged[1])
        else:
            show(message, *rest, **options)

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = repair_or_show


@contextlib.contextmanager
def results_apart(for_good: bool) -> Iterator[None]:
    """Send native code's standard output to standard error, while `sys.stdout` works as before.

    With `for_good`, the redirection stays after the context ends. The command line needs that,
    because C libraries may buffer their output until the process exits.
    """
    sys.stdout.flush()
    stdout_copy, before = os.dup(1), sys.stdout
    os.dup2(2, 1)
    if before is sys.__stdout__:
        options: Any = {name: getattr(before, name) for name in ("encoding", "errors")}
        sys.stdout = open(stdout_copy, "w", closefd=False, **options)  # noqa: SIM115, PTH123
    try:
        yield
    finally:
        if not for_good:
            sys.stdout.flush()
            sys.stdout = before
            os.dup2(stdout_copy, 1)
            os.close(stdout_copy)
