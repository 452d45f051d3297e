"""Twelve runs through one vmapped `make_train`, beside twelve seeds of `train`, both from cold."""

import tempfile
import time
from typing import Any

import jax

import evo_jax
from experiments.benchmark.measuring import header, row

_SETTINGS: dict[str, Any] = {"algo": "evo", "env": "SafetyPointCircle1-v0", "total_steps": 5e5}
_RUNS = 12

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_enable_compilation_cache", False)
        began = time.monotonic()
        train = evo_jax.make_train(**_SETTINGS)
        jax.block_until_ready(jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), _RUNS)))
        vmapped = time.monotonic() - began
        jax.clear_caches()
        began = time.monotonic()
        evo_jax.train(seeds=range(_RUNS), out=f"{folder}/run", **_SETTINGS)
        header(f"{_RUNS} vmapped runs, seconds", f"{_RUNS} seeds of `train`")
        row(vmapped, time.monotonic() - began)
