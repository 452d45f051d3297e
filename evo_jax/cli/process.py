"""What only the command may do, since it owns its process."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evo_jax.logs import log
from evo_jax.machine import cache_folder

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _drop_damaged_programs(name: str) -> None:
    """Remove the cache's entries for a program: JAX stores it again only if its file is gone.

    All entries of that name go. Which one is damaged would depend on how JAX compressed it.
    """
    for entry in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob(f"{name}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    log.info("A compiled program in the cache was damaged. Compiling it again.")


def keep_compiled_programs() -> None:
    """Call this before JAX is imported."""
    # JAX would take most of a GPU's memory at once, and `eval` could not run beside training.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    folder = cache_folder() / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *rest: Any, **options: Any) -> None:
        if (
            damaged := _UNREADABLE.match(str(message))
        ) and "JAX_COMPILATION_CACHE_DIR" in os.environ:
            _drop_damaged_programs(damaged[1])
        else:
            show(message, *rest, **options)

    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.showwarning = mend_or_show


@contextlib.contextmanager
def results_apart(for_good: bool) -> Iterator[None]:
    """Leave standard output to `sys.stdout` alone: native code's writes go to standard error.

    C buffers its output until the process ends, so the command never undoes this.
    """
    sys.stdout.flush()
    kept, before = os.dup(1), sys.stdout
    os.dup2(2, 1)
    if before is sys.__stdout__:
        options: Any = {name: getattr(before, name) for name in ("encoding", "errors")}
        sys.stdout = open(kept, "w", closefd=False, **options)  # noqa: SIM115, PTH123
    try:
        yield
    finally:
        if not for_good:
            sys.stdout.flush()
            sys.stdout = before
            os.dup2(kept, 1)
            os.close(kept)
