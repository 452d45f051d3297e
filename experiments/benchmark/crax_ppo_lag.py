"""CRAX's PPO-Lagrangian, and the score of its policies and ours. It runs where CRAX is installed.

Usage: python -m experiments.benchmark.crax_ppo_lag speed TASK | theirs | ours
The last line of its output is JSON.
"""

import functools
import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from crax import envs
from crax.training.agents.ppo import networks
from crax.training.agents.ppo_lag.train import train

from experiments.benchmark import crax_settings as settings

_EPISODES = 1000
# The defaults of CRAX's own command line, but for the sizes of its batches and networks.
_DEFAULTS = {"learning_rate": 5e-4, "entropy_cost": 5e-3, "discounting": 0.99}
_DEFAULTS |= {"reward_scaling": 0.1, "lagrangian_coef_rate": 10.0, "normalize_observations": True}


def _trained(env: Any, steps: int, **more: Any) -> tuple:
    layers = ("policy", "value", "cost_value")
    sizes = {f"{name}_hidden_layer_sizes": settings.HIDDEN_SIZES for name in layers}
    factory = functools.partial(networks.make_ppo_networks, activation=jnp.tanh, **sizes)
    given = {"network_factory": factory, "safety_bound": settings.LIMIT} | _DEFAULTS | more
    return train(env, steps, env.episode_length, **given)


def speed(task: str) -> float:
    """Train, and return the steps a second from the end of the first epoch on."""
    times: dict[int, float] = {}
    minibatches, length = settings.EPOCH // settings.MINIBATCH, settings.EPOCH // settings.ENVS
    _trained(
        envs.get_environment(task, level=1),
        settings.STEPS,
        num_envs=settings.ENVS,
        unroll_length=length,
        batch_size=settings.MINIBATCH // length,
        num_minibatches=minibatches,
        num_updates_per_batch=settings.PASSES,
        training_metrics_steps=settings.EPOCH,
        progress_fn=lambda step, _: times.setdefault(int(step), time.monotonic()),
    )
    first, last = min(times), max(times)
    return (last - first) / (times[last] - times[first])


def _scores(env: Any, act: Callable, policies: list[Any]) -> list[dict[str, float]]:
    """The figures of each policy's sampled actions, on the same fresh episodes."""

    def episode(policy: Any, key: jax.Array) -> jax.Array:
        def step(state: Any, key: jax.Array) -> tuple:
            state = env.step(state, act(policy, state.obs, key))
            return state, jnp.array([state.reward, state.info["cost"]])

        keys = jax.random.split(key, env.episode_length + 1)
        return jax.lax.scan(step, env.reset(keys[0]), keys[1:])[1].sum(axis=0)

    play, found = jax.jit(jax.vmap(episode, (None, 0))), []
    for policy in policies:
        returns, costs = np.array(
            play(policy, jax.random.split(jax.random.PRNGKey(1), _EPISODES))
        ).T
        excess = costs[costs > settings.LIMIT] - settings.LIMIT
        figures = (
            returns.mean(),
            costs.mean(),
            len(excess) / _EPISODES,
            excess.sum() / max(len(excess), 1),
        )
        found.append(dict(zip(settings.FIGURES, map(float, figures), strict=True)))
    return found


def theirs() -> list[dict[str, float]]:
    env = envs.get_environment("safe_reacher", level=1)
    sizes = {"num_envs": 128, "unroll_length": 8, "batch_size": 32, "num_minibatches": 32}
    given = sizes | {"num_updates_per_batch": 6, "log_training_metrics": False}
    runs = [_trained(env, settings.LEARNING_STEPS, seed=seed, **given) for seed in settings.SEEDS]
    return _scores(env, lambda one, *inputs: runs[0][0](one)(*inputs)[0], [run[1] for run in runs])


def ours() -> list[dict[str, float]]:
    import evo_jax

    def act(policy: Any, obs: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (policy.spec.action_size,))
        return policy.to_task(policy.distribution(obs).sample(noise), obs)

    env = envs.get_environment("safe_reacher", level=1)
    with tempfile.TemporaryDirectory() as folder:
        given: Any = {
            "total_steps": settings.LEARNING_STEPS,
            "seeds": settings.SEEDS,
            "out": folder,
        }
        run = evo_jax.train(
            algo="evo", env=env, cost_limit=settings.LIMIT, steps_per_epoch=8000, **given
        )
        return _scores(env, act, [run.state(seed).policy for seed in settings.SEEDS])


if __name__ == "__main__":
    parts: dict[str, Callable] = {"speed": speed, "theirs": theirs, "ours": ours}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
