"""Each phase's share of an epoch of EVO, by timing ever longer parts of it for one seed."""

import functools
import timeit
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.parts.on_policy.estimates import estimate
from evo_jax.config.job import resolve
from evo_jax.envs.device import DeviceEnv
from evo_jax.envs.planar.env import PlanarEnv
from evo_jax.envs.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training import epoch, rollout

# A device's share of six seeds on two cores. They share a rollout, and update one by one.
_SEEDS = 3
_ROUNDS = 15


def _seconds(*calls: tuple[Any, ...]) -> np.ndarray:
    """Each call's best time. They take turns, so that a slow spell cannot fall on one alone."""
    compiled = [functools.partial(jax.jit(function), *rest) for function, *rest in calls]

    def once(call: Any) -> float:
        return timeit.timeit(lambda: jax.block_until_ready(call()), number=1)

    return np.min([[once(call) for call in compiled] for _ in range(_ROUNDS)], axis=0)


def shares(task: str, preset: str) -> dict[str, float]:
    hyper, env = resolve({"preset": preset}).hyper, DeviceEnv(PlanarEnv(NAVIGATION_TASKS[task]))
    state = jax.jit(functools.partial(epoch.init_state, evo, env))(np.arange(_SEEDS), hyper)
    noise = rollout.draw_noise(state.key, hyper.rollout_length, hyper.num_envs, 2)
    collect = functools.partial(rollout.collect, env)
    _, batches = jax.jit(collect)(state.learner.policy, state.actors, noise)

    learner, key = jax.tree.map(lambda x: x[0], (state.learner, state.key))
    batch, core = jax.tree.map(lambda x: x[:, 0], batches), cpo.State(*learner[:3])
    rolling, critics, with_step, whole = _seconds(
        (collect, state.learner.policy, state.actors, noise),
        (estimate, core.estimators, core.policy, batch, key, hyper),
        (cpo.update, core, batch, key, 0.0, hyper),
        (evo.update, learner, batch, key, 0.0, hyper),
    )
    parts = {
        "rollout": rolling / _SEEDS,
        "advantages and critics": critics,
        "policy step": with_step - critics,
        "tail fits and replay": whole - with_step,
    }
    return {name: seconds / sum(parts.values()) for name, seconds in parts.items()}
