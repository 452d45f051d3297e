"""A policy's memory, in training and after it, against statistics of the whole episode."""

import jax
import numpy as np
import pytest
from toys import Throttle

from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.controllers.acting import Actor
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.batching.remembering import with_memory
from evo_jax.envs.memory import remembering
from evo_jax.training import rollout


@pytest.mark.parametrize("repeat", [1, 4])
def test_a_delivered_policy_remembers_what_it_did_in_training(repeat):
    spec, key = remembering(Throttle.spec, repeat), jax.random.PRNGKey(0)
    env, actions = with_memory(DeviceEnv(Throttle(), spec)), 20 // repeat

    @jax.jit
    def collected():
        policy = init_policy(key, spec, Hyper(hidden_sizes=(8,)))
        policy = policy.replace(params=jax.tree.map(lambda x: 3 * x, policy.params))
        stacked = jax.tree.map(lambda x: x[None], policy)
        noise = rollout.draw_noise(key[None], actions + 1, 1, 1)
        first = rollout.start(env, stacked, key[None], 1, 20)
        batch = rollout.collect(env, stacked, first, noise, repeat)[1]
        return policy, *jax.tree.map(lambda x: x[:, 0, 0], (noise, batch))

    policy, noise, batch = jax.device_get(collected())
    obs, _, _, statistics = spec.split(batch.obs)
    last, seen = statistics[actions - 1], obs[:actions]
    expected = np.hstack([actions**-0.5, seen[-1] - seen[-2], seen.mean(axis=0), seen.std(axis=0)])
    np.testing.assert_allclose(last[: len(expected)], expected, atol=1e-5)
    assert statistics[actions, 0] == 1 and not statistics[actions, 1:3].any()  # A new episode.

    actor, memory = Actor(policy), None
    for step in range(20):
        # What it sees while it holds an action has no effect, as in training.
        shown = obs[step // repeat] + (step % repeat > 0)
        action, memory = actor(shown, noise[step // repeat], memory=memory)
        assert np.array(action) == pytest.approx(
            np.array(policy.to_task(batch.action[step // repeat])), abs=1e-5
        )
        np.testing.assert_allclose(
            memory[-spec.memory_size :], statistics[step // repeat], atol=1e-5
        )
