"""Rejax's PPO and ours on Goal1, with the same simulator, network, batch and passes.

Usage: python -m experiments.benchmark.rejax_ppo theirs|ours
It prints steps a second. Each has a process of its own, so Rejax keeps XLA's own threads.
It gets our batched simulator, whose restarts are sparse: gymnax's own way would draw a layout at
every step, and make it far slower.
"""

import sys
import time
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import rejax
from gymnax.environments.spaces import Box

from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training.devices import Placement, use_every_core
from evo_jax.training.trainer import Trainer

_ENV = DeviceEnv(PlanarEnv(NAVIGATION_TASKS["SafetyPointGoal1-v0"]))
_ENVS, _STEPS, _MINIBATCH, _PASSES, _EPOCHS = 40, 20_000, 500, 4, 40


class Rival(rejax.PPO):
    def vmap_reset(self, keys: jax.Array, _: Any) -> tuple:
        state, obs = _ENV.reset(keys[:1], _ENVS, _STEPS // _ENVS)
        return obs[0], state

    def vmap_step(self, keys: jax.Array, state: Any, action: jax.Array, _: Any) -> tuple:
        state, step = _ENV.step(state, action[None])
        return step.obs[0], state, step.reward[0], (step.terminated | step.truncated)[0], {}


def theirs() -> tuple[Callable, Any]:
    spaces = types.SimpleNamespace(
        action_space=lambda _: Box(-1.0, 1.0, (2,)),
        observation_space=lambda _: Box(-np.inf, np.inf, (_ENV.spec.observation_size,)),
        default_params=None,
    )
    learner = Rival.create(
        env=spaces,
        agent_kwargs={"activation": "tanh", "hidden_layer_sizes": (64, 64)},
        num_envs=_ENVS,
        num_steps=_STEPS // _ENVS,
        num_minibatches=_STEPS // _MINIBATCH,
        num_epochs=_PASSES,
        normalize_observations=True,
    )
    return jax.jit(learner.train_iteration), learner.init_state(jax.random.PRNGKey(0))


def ours() -> tuple[Callable, Any]:
    use_every_core()
    sizes = {"num_envs": _ENVS, "steps_per_epoch": _STEPS, "minibatch_size": _MINIBATCH}
    passes = {"policy_passes": _PASSES, "critic_passes": _PASSES, "stop_kl": 1e9}
    job = resolve({"algo": "ppo"} | sizes | passes)
    trainer = Trainer(job, _ENV, Placement.choose(1, on_host=False, num_envs=_ENVS))
    return lambda state: trainer.epoch(state, 0)[0], trainer.start(np.zeros(1))


def speed(epoch: Callable, state: Any) -> float:
    state = jax.block_until_ready(epoch(epoch(state)))
    began = time.perf_counter()
    for _ in range(_EPOCHS):
        state = epoch(state)
    jax.block_until_ready(state)
    return _EPOCHS * _STEPS / (time.perf_counter() - began)


if __name__ == "__main__":
    print(speed(*{"theirs": theirs, "ours": ours}[sys.argv[1]]()))
