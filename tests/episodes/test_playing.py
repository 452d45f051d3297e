"""An episode is a function of its id, wherever and in whatever company it is played."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import Ward, dose
from scipy import special, stats
from toys import Lottery, episodes_with, play

from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.controllers.python import PythonController
from evo_jax.controllers.traced import sampling
from evo_jax.envs.controller import Holding
from evo_jax.envs.noise import action_noise
from evo_jax.episodes import engines
from evo_jax.episodes.ids import seeds_of
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.tasks.backends.jax.env import PlanarEnv, for_episodes
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training import devices


def untrained(spec):
    return sampling(init_policy(jax.random.PRNGKey(0), spec, Hyper(hidden_sizes=(4,))))


def assert_same(one, other):
    for name in ("ids", "reset_seeds", "returns", "costs", "lengths", "terminated"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-5)


def test_seeds_are_uniform_and_noise_is_independent_and_normal():
    seeds = seeds_of(3, np.arange(20_000), 10)
    assert stats.chisquare(np.bincount(seeds.reset)).pvalue > 1e-3 and seeds.reset.max() == 9
    assert np.mean(seeds.reset == seeds_of(4, np.arange(20_000), 10).reset) < 0.11
    now, later = (action_noise(special.erfinv, seeds.noise, np.full(20_000, t), 2) for t in (0, 1))
    assert stats.kstest(now.ravel(), "norm").pvalue > 1e-3
    columns = np.column_stack([now, later, np.roll(now, 1, axis=0), seeds.reset])
    assert np.abs(np.corrcoef(columns.T) - np.eye(7)).max() < 0.03
    on_device = action_noise(jax.lax.erf_inv, jnp.array(seeds.noise), jnp.zeros(20_000, int), 2)
    np.testing.assert_allclose(on_device, now, atol=1e-4)


class Gamble(Lottery):
    """Lottery, in which the action is earned."""

    def step(self, long, action):
        return long, jnp.zeros(1), 2 + action[0], long * 1.0, ~long


def test_lanes_of_any_width_on_any_devices_play_what_a_plain_loop_does(monkeypatch):
    controller, ids = untrained(Gamble.spec), range(1500)
    wide = play(Gamble, controller, ids)
    assert (wide.ids == ids).all() and set(wide.lengths) == {1, 50}
    keys = jax.vmap(jax.random.PRNGKey)(wide.reset_seeds)
    assert (wide.costs == 50 * jax.vmap(jax.random.bernoulli)(keys)).all()
    monkeypatch.setattr(engines, "_CPU_LANES", {np.inf: 7})
    monkeypatch.setattr(devices, "_spare_devices", 1)
    assert_same(play(Gamble, controller, ids[::-13]), wide[::-13])
    assert_same(play(Gamble, Holding(controller, 1), ids[:20], new=True), wide[:20])


def test_workers_play_what_one_loop_does_and_what_the_users_own_would():
    controller, ids = PythonController(dose, {"margin": 0.1}), range(300)
    one = play(Ward, controller, ids, workers=1)
    assert_same(play(Ward, controller, ids[::-1], workers=3), one[::-1])
    env, earned = Ward(), 0.0
    obs = env.reset(seed=int(one.reset_seeds[17]))[0]
    for _ in range(5):
        obs, reward, *_ = env.step(dose(obs, 0.1))
        earned += reward
    assert one.returns[17] == pytest.approx(earned, rel=1e-12)


@pytest.mark.slow
def test_a_gpu_and_a_cpu_draw_the_same_layouts_and_goals():
    env = PlanarEnv(NAVIGATION_TASKS["SafetyPointGoal2-v0"])

    def places(wide):
        def draw(key, form=for_episodes(env, wide)):  # noqa: B008
            state = form.reset(key)[0]
            return state.layout.hazards, form.renew(state)[0].layout.goal

        return jax.jit(jax.vmap(draw))(jax.random.split(jax.random.PRNGKey(0), 40))

    for narrow, wide in zip(places(False), places(True), strict=True):
        np.testing.assert_allclose(narrow, wide, atol=1e-5)


@pytest.mark.slow
def test_mujoco_plays_the_same_episodes_in_a_batch_and_alone():
    task = "SafetyHopperVelocity-v1"
    batch = play(task, untrained, range(70))
    alone = play(task, lambda spec: Holding(untrained(spec), 1), range(60, 70), new=True)
    np.testing.assert_allclose(alone.returns, batch.returns[60:], rtol=1e-3)
    assert len(set(batch.lengths)) > 5


@pytest.mark.parametrize("lost", [1, 100, 300])
def test_a_journal_goes_on_after_a_block_that_a_kill_cut_short(lost, tmp_path):
    whole, journal = episodes_with(np.arange(9.0)), Journal(tmp_path)
    journal.add("a", whole[:4])
    journal.add("a", whole[4:])
    file = tmp_path / "a.npy"
    file.write_bytes(file.read_bytes()[:-lost])
    assert [len(block) for block in journal.read("a")] == [4]
    journal.add("a", whole[4:])
    assert_same(Episodes.joined(journal.read("a")), whole)
