"""Spends less time on compiling: by JAX's cache on disk, and by haste where a program runs once."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from evo_jax.machine import cache_folder

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


@functools.cache
def keep_compiled_programs() -> None:
    """Turn on JAX's compilation cache, here and in workers, unless the user has a folder for it."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = cache_folder() / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        for name, value in {"jax_compilation_cache_dir": str(folder), _LEAST_SECONDS: 0.3}.items():
            if name.upper() not in os.environ:
                os.environ[name.upper()] = str(value)
                jax.config.update(name, value)
        compilation_cache.reset_cache()  # JAX looks for a cache only as it first compiles.


@functools.cache
def if_known(name: str, value: Any) -> dict[str, Any]:
    """XLA's option `name` with `value`, or nothing if this version lacks that option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return {}
    return {name: value}


def hasty_options() -> dict[str, Any]:
    """XLA's options for a program that takes longer to compile on a CPU than to run."""
    if jax.default_backend() != "cpu":
        return {}
    return {"xla_backend_optimization_level": 0} | if_known("xla_cpu_use_fusion_emitters", False)


def unless_chosen(options: dict[str, Any]) -> dict[str, Any]:
    """`options` without those that the user has set in XLA_FLAGS."""
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


def run_once(function: Callable) -> Callable:
    """`jax.jit(function)`, compiled in haste."""
    return jax.jit(function, compiler_options=unless_chosen(hasty_options()))
