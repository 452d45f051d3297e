"""Each phase's share of an epoch of EVO, by timing ever longer parts of it for one seed."""

import functools
import timeit
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.parts.on_policy import estimate
from evo_jax.config.job import resolve
from evo_jax.envs.device import DeviceEnv
from evo_jax.envs.point.env import PointEnv
from evo_jax.envs.tasks.navigation import POINT_TASKS
from evo_jax.training import epoch, rollout

# A device's share of six seeds on two cores. They share a rollout, and update one by one.
_SEEDS = 3


def _seconds(function: Any, *arguments: Any) -> tuple[float, Any]:
    compiled = jax.jit(function)
    result = jax.block_until_ready(compiled(*arguments))
    times = timeit.repeat(lambda: jax.block_until_ready(compiled(*arguments)), number=1, repeat=7)
    return float(np.median(times)), result


def shares(task: str, preset: str) -> dict[str, float]:
    hyper, env = resolve({"preset": preset}).hyper, DeviceEnv(PointEnv(POINT_TASKS[task]))
    state = jax.jit(functools.partial(epoch.init_state, evo, env))(np.arange(_SEEDS), hyper)
    noise = rollout.draw_noise(state.key, hyper.rollout_length, hyper.num_envs, 2)
    collect = functools.partial(rollout.collect, env)
    rolling, (_, batches) = _seconds(collect, state.learner.policy, state.actors, noise)

    learner, key = jax.tree.map(lambda x: x[0], (state.learner, state.key))
    batch, core = jax.tree.map(lambda x: x[:, 0], batches), cpo.State(*learner[:3])
    critics, _ = _seconds(estimate, core.estimators, core.policy, batch, key, hyper)
    with_step, _ = _seconds(cpo.update, core, batch, key, 0.0, hyper)
    whole, _ = _seconds(evo.update, learner, batch, key, 0.0, hyper)
    parts = {
        "rollout": rolling / _SEEDS,
        "advantages and critics": critics,
        "policy step": with_step - critics,
        "tail fits and replay": whole - with_step,
    }
    return {name: seconds / sum(parts.values()) for name, seconds in parts.items()}
