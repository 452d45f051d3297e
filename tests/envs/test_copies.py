"""Copies of a user's Gymnasium object are the same environment, or are refused."""

import gymnasium
import numpy as np
import pytest
from faulty import Heater, Priced, variant
from toys import TINY

import evo_jax
from evo_jax import InputError
from evo_jax.envs.user.gymnasium import GymnasiumSimulator
from evo_jax.envs.user.loading import load

NOTEBOOK = """
inner = Heater()
env = Priced(inner, lambda _: float(inner.heat > 1e6))
"""


def copies(env, count=3):
    (simulator := GymnasiumSimulator(load(env))).check_object()
    simulator.allocate(count)
    simulator.reset(np.arange(count), np.zeros(count, int))
    return simulator


def by_closure():
    inner = Heater()
    return Priced(inner, lambda _: float(inner.heat > 1e6))


def by_global_name():
    names = {"Heater": Heater, "Priced": Priced}
    exec(NOTEBOOK, names)
    return names["env"]


def by_shared_list():
    log = [0.0]
    env = variant(Heater, draught=lambda self: self.log.append(1.0) or 0.0)()
    env.log = log
    return Priced(env, lambda _: float(len(log) > 1e6))


def one_world(noise=0.0):
    world = {}
    heat = property(lambda _: world["heat"], lambda _, value: world.update(heat=value))
    return variant(Heater, heat=heat, draught=lambda _: noise * np.random.normal())


def one_clock():
    """Any copy's step advances the clock, whatever its action."""
    clock = []

    def reset(self, seed=None):
        clock.clear()
        return Heater.reset(self, seed)

    return variant(
        Heater, reset=reset, cost=lambda self: clock.append(0) or len(clock) == self.time
    )


def forgetful():
    env = variant(Heater, __deepcopy__=lambda self, _: type(self)(), cost=lambda self: self.toll)()
    type(env).toll, env.toll = 0.0, 2.0
    return env


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (by_closure(), "still reads the original.*Pass a function"),
        (by_global_name(), "still reads the original"),
        (by_shared_list(), "still reads the original"),
        (one_world()(), "changes another.*Pass a function"),
        (one_world(noise=0.05)(), "changes another"),
        (one_world(), "a world of its own"),
        (one_clock(), "changes another"),
        (forgetful(), "does not act as the original"),
    ],
)
def test_a_false_copy_is_refused_and_leaves_no_folder(env, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, out=tmp_path / "run", **TINY)
    assert not (tmp_path / "run").exists()


def test_a_mujoco_task_keeps_what_was_changed_after_it_was_made():
    env = gymnasium.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -3.7
    simulator = copies(Priced(env, lambda env: -env.unwrapped.model.opt.gravity[2]))
    assert simulator.step(np.zeros((3, 1)))[2].tolist() == [3.7] * 3


def seeds_numpy(self, seed=None):
    np.random.seed(seed)
    return Heater.reset(self, seed)


@pytest.mark.parametrize(
    "changes",
    [
        {"draught": lambda _: np.random.default_rng().normal(0, 0.1)},
        {"draught": lambda _: np.random.normal(0, 0.1), "reset": seeds_numpy},
        {"cost": lambda _: np.random.random() < 0.02, "stops": lambda _: np.random.random() < 0.1},
    ],
)
def test_noise_is_no_fault(changes):
    assert len(copies(variant(Heater, **changes)()).step(np.zeros((3, 1)))[0]) == 3


def test_copies_of_a_generator_do_not_play_the_same_episodes():
    env = variant(Heater, draught=lambda self: self.rng.normal())()
    env.rng = np.random.default_rng(0)
    simulator = copies(env)
    first = simulator.reset(np.arange(3), np.array([1, 2, 1]))[:, 0]
    draughts = simulator.step(np.zeros((3, 1)))[1] - 0.8 * first
    assert draughts[0] == draughts[2] != pytest.approx(draughts[1])


@pytest.mark.slow
def test_a_close_that_raises_spoils_nothing(tmp_path):
    env = variant(Heater, close=lambda _: 1 / 0)
    run = evo_jax.train(env=env, algo="saute", out=tmp_path, total_steps=400, **TINY)
    assert run.summary["episodes"] and run.evaluate(episodes=2)["episodes"] == 2
