"""Compiles and runs the two programs of a run: its initialisation and its epoch."""

import concurrent.futures
import functools
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms.parts.batch import Algorithm, Metrics
from evo_jax.config.job import Job
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import Episodes, TrainState, init_state, run_epoch
from evo_jax.training.learners import load_algorithm


def trace_init(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, hyper: Any
) -> jax.stages.Traced:
    """Trace `init_state` for the seeds and devices of `placement`, ready to be lowered."""
    init = placement.shard(functools.partial(init_state, algorithm, env), 1)
    seeds = jax.ShapeDtypeStruct((placement.padded,), np.int32, sharding=placement.sharding)
    return jax.jit(init, out_shardings=placement.sharding).trace(seeds, hyper)


def trace_epoch(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, hyper: Any, shapes: TrainState
) -> jax.stages.Traced:
    """Trace `run_epoch` for a state of these `shapes`, ready to be lowered for any platform."""
    sharding = placement.sharding
    state = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes
    )
    # On a CPU one seed's update fills a core, so a vmap would only add memory and waiting.
    epoch = placement.shard(functools.partial(run_epoch, algorithm, env, not placement.on_cpu), 2)
    return jax.jit(epoch, out_shardings=sharding, donate_argnums=0).trace(state, 0.0, hyper)


@functools.lru_cache(maxsize=16)
def _compile(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, structure: Any, x64: bool
) -> tuple[jax.stages.Compiled, jax.stages.Compiled]:
    """Compile the initialisation and the epoch, in parallel.

    `structure` is the pytree structure of the settings, which holds their static values. `x64` is
    only part of the cache key.
    """
    hyper = structure.unflatten([0.0] * structure.num_leaves)
    init = trace_init(algorithm, env, placement, hyper)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        # The initial state is computed only once, so its compile time matters more than its speed.
        compiled_init = pool.submit(init.lower().compile, placement.compiler_options(level=0))
        epoch = trace_epoch(algorithm, env, placement, hyper, init.out_info)
        # Above level 1 the epoch takes a third longer to compile, and runs no faster.
        compiled_epoch = epoch.lower().compile(placement.compiler_options(level=1))
        return compiled_init.result(), compiled_epoch


class Trainer:
    """Runs the epochs of `job` in `env`, on the devices of `placement`.

    The constructor compiles the programs. Later trainers in the same process reuse them if the
    algorithm, the environment, the placement and the static settings are the same.
    """

    def __init__(self, job: Job, env: BatchedEnv, placement: Placement) -> None:
        self._job, self.env, self.placement = job, env, placement
        algorithm = load_algorithm(job)
        structure = jax.tree.structure(job.hyper)
        x64 = jax.config.values["jax_enable_x64"]
        self._init, self._epoch = _compile(algorithm, env, placement, structure, x64)

    def start(self, seeds: np.ndarray) -> TrainState:
        """Return the initial training state for the integer `seeds` [seeds]."""
        state = self._init(self.placement.put(seeds.astype(np.int32)), self._job.hyper)
        jax.block_until_ready(state)
        self.env.check()
        return state

    def epoch(self, state: TrainState, done: int) -> tuple[TrainState, tuple[Episodes, Metrics]]:
        """Launch the next epoch, after `done` earlier ones, without waiting for it to finish.

        Returns the next state, and results to pass to `fetch`. The memory of `state` is donated, so
        it must not be used again.
        """
        return self._epoch(state, done / self._job.epochs, self._job.hyper)

    def fetch(self, results: tuple[Episodes, Metrics]) -> tuple[Episodes, Metrics]:
        """Wait for an epoch's `results`, copy them to the host, and raise any simulator failure."""
        results = self.placement.get(results)
        self.env.check()
        return results
