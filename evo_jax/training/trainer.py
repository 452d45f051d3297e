"""Compiles and runs the two programs of a run: its initialisation and its epoch."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms.common.batch import Algorithm
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.jobs.job import Job
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import Results, TrainState, init_state, run_epoch
from evo_jax.training.learners import load_algorithm


def trace_init(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, hyper: Any
) -> jax.stages.Traced:
    """Trace `init_state` for the seeds and devices of `placement`, ready to be lowered."""

    def init_seeds(seeds: jax.Array, hyper: Any) -> TrainState:
        return init_state(algorithm, env, jax.vmap(jax.random.PRNGKey)(seeds), hyper)

    init = placement.shard(init_seeds, 1)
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
def _start_compiling(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, structure: Any, x64: bool
) -> tuple[Future[jax.stages.Compiled], Future[jax.stages.Compiled]]:
    """Trace the initialisation and the epoch, and have other threads compile them.

    `structure` is the pytree structure of the settings, which holds their static values. `x64` is
    only part of the cache key.
    """
    hyper, pool = structure.unflatten([0.0] * structure.num_leaves), ThreadPoolExecutor(2)
    init = trace_init(algorithm, env, placement, hyper)
    compiled_init = pool.submit(init.lower().compile, placement.compiler_options(quick=True))
    epoch = trace_epoch(algorithm, env, placement, hyper, init.out_info)
    compiled_epoch = pool.submit(epoch.lower().compile, placement.compiler_options())
    pool.shutdown(wait=False)
    return compiled_init, compiled_epoch


class Trainer:
    """Runs the epochs of `job` in `env`, on the devices of `placement`.

    The constructor compiles the programs, and calls `meanwhile` while it waits for them. Later
    trainers in the same process reuse them if the algorithm, the environment, the placement and the
    static settings are the same.
    """

    def __init__(
        self,
        job: Job,
        env: BatchedEnv,
        placement: Placement,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        self._job, self.env, self.placement = job, env, placement
        algorithm = load_algorithm(job)
        structure = jax.tree.structure(job.hyper)
        x64 = jax.config.values["jax_enable_x64"]
        programs = _start_compiling(algorithm, env, placement, structure, x64)
        meanwhile()
        if any(program.exception() for program in programs):
            _start_compiling.cache_clear()  # A lack of memory, say, need not recur.
        self._init, self._epoch = (program.result() for program in programs)
        # Sent once, since sending each setting again would take a millisecond of every epoch.
        self._hyper = jax.device_put(job.hyper, placement.replicated)

    def start(self, seeds: np.ndarray) -> TrainState:
        """Return the initial training state for the integer `seeds` [seeds]."""
        placed = self.placement.put(seeds.astype(np.int32))
        state = self.env.run(self._init, placed, self._job.hyper)
        jax.block_until_ready(state)
        self.env.check()
        return state

    def epoch(self, state: TrainState, done: int) -> tuple[TrainState, Results]:
        """Launch the next epoch, after `done` earlier ones, without waiting for it to finish.

        Returns the next state, and results to pass to `fetch`. The memory of `state` is donated, so
        it must not be used again.
        """
        return self.env.run(self._epoch, state, done / self._job.epochs, self._hyper)

    def fetch(self, results: Results) -> Results:
        """Wait for an epoch's `results`, copy them to the host, and raise any simulator failure."""
        results = self.placement.get(results)
        self.env.check()
        return results
