"""The compiled programs of a run: its first state, and its epoch."""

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
    init = placement.shard(functools.partial(init_state, algorithm, env), 1)
    seeds = jax.ShapeDtypeStruct((placement.padded,), np.int32, sharding=placement.sharding)
    return jax.jit(init, out_shardings=placement.sharding).trace(seeds, hyper)


def trace_epoch(
    algorithm: Algorithm, env: BatchedEnv, placement: Placement, hyper: Any, shapes: TrainState
) -> jax.stages.Traced:
    """The epoch for a state of these `shapes`, ready to lower for any platform."""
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
    hyper = structure.unflatten([0.0] * structure.num_leaves)
    init = trace_init(algorithm, env, placement, hyper)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        # The first state is computed once, so only its time to compile matters.
        first = pool.submit(init.lower().compile, placement.compiler_options(level=0))
        epoch = trace_epoch(algorithm, env, placement, hyper, init.out_info)
        # Above level 1 the epoch takes a third longer to compile, and runs no faster.
        compiled_epoch = epoch.lower().compile(placement.compiler_options(level=1))
        return first.result(), compiled_epoch


class Trainer:
    """Compiles on construction, once in a process for each shape of run."""

    def __init__(self, job: Job, env: BatchedEnv, placement: Placement) -> None:
        self._job, self.env, self.placement = job, env, placement
        algorithm = load_algorithm(job)
        structure = jax.tree.structure(job.hyper)
        x64 = jax.config.values["jax_enable_x64"]
        self._init, self._epoch = _compile(algorithm, env, placement, structure, x64)

    def start(self, seeds: np.ndarray) -> TrainState:
        state = self._init(self.placement.put(seeds.astype(np.int32)), self._job.hyper)
        jax.block_until_ready(state)
        self.env.check()
        return state

    def epoch(self, state: TrainState, done: int) -> tuple[TrainState, tuple[Episodes, Metrics]]:
        """Launch the epoch that follows `done` others. It uses up `state`."""
        return self._epoch(state, done / self._job.epochs, self._job.hyper)

    def fetch(self, results: tuple[Episodes, Metrics]) -> tuple[Episodes, Metrics]:
        """Wait for an epoch's results, and bring them to the host."""
        results = self.placement.get(results)
        self.env.check()
        return results
