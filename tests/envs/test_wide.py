"""The way that a GPU steps its environments, run here on the CPU against the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import Throttle

from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.navigation import NAVIGATION_TASKS as TASKS

KEYS = jax.random.split(jax.random.PRNGKey(0), 2)


def observations(env, steps, repeat):
    """Two rollouts of a staggered batch."""

    @jax.jit
    def rollout(state):
        action = jnp.full((2, 4, env.spec.action_size), 0.3)
        state = env.prepared(state, steps * repeat)
        state, seen = jax.lax.scan(lambda s, _: env.step(s, action, repeat), state, length=steps)
        return env.prepared(state, 0), seen

    state, first = rollout(
        jax.jit(lambda: env.reset(KEYS, 4, env.spec.max_episode_steps // 4)[0])()
    )
    second = rollout(state)[1]
    assert first.truncated.any() and second.truncated.any()
    return np.concatenate([first.obs, second.obs])


@pytest.mark.parametrize(
    ("env", "steps", "repeat"),
    [
        (Throttle(), 60, 1),
        pytest.param(PlanarEnv(TASKS["SafetyPointCircle1-v0"]), 240, 5, marks=pytest.mark.slow),
    ],
)
def test_a_wide_batch_plays_the_same_episodes(env, steps, repeat):
    wide, narrow = (
        observations(DeviceEnv(env, wide=wide), steps, repeat) for wide in (True, False)
    )
    np.testing.assert_allclose(wide, narrow, atol=1e-3)


@pytest.mark.slow
def test_a_wide_search_finds_the_same_layouts():
    keys, task = jax.random.split(KEYS[0], 20), TASKS["SafetyPointButton1-v0"]
    wide, narrow = (jax.jit(jax.vmap(PlanarEnv(task, w).reset))(keys)[1] for w in (True, False))
    np.testing.assert_allclose(wide, narrow, atol=1e-5)


@pytest.mark.slow
def test_a_wide_search_draws_goals_from_the_same_distribution():
    keys, task = jax.random.split(KEYS[0], 4000), TASKS["SafetyPointGoal2-v0"]
    start = jax.jit(PlanarEnv(task).reset)(KEYS[1])[0]

    def goals(env):
        state, no_room = jax.jit(jax.vmap(lambda key: env.renew(start._replace(key=key))))(keys)
        assert not no_room.any()
        return state.layout.goal

    for wide, narrow in zip(goals(PlanarEnv(task, True)).T, goals(PlanarEnv(task)).T, strict=True):
        assert stats.ks_2samp(wide, narrow).pvalue > 0.01
