"""Sound simulators with awkward habits train and are judged like any other."""

import json
import os
import sqlite3
import tempfile
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import plants
import pytest
from faulty import Heater, JaxHeater, variant
from gymnasium.spaces import Box
from toys import TINY, to_train

import evo_jax
from evo_jax import InputError, RunError
from evo_jax.commands.training.choices import settle
from evo_jax.envs.user.loading import load
from evo_jax.jobs.resolution import resolve

QUICK = TINY | {"algo": "ppo", "total_steps": 800}
JUDGED = QUICK | {"violation_target": 0.5, "cost_limit": 30}


class OneThread(Heater):
    def __init__(self):
        self.database = sqlite3.connect(":memory:")

    def draught(self):
        return self.database.execute("select 0").fetchone()[0]

    def close(self):
        self.database.close()


class OneAtATime(Heater):
    open_copies = []

    def __init__(self):
        assert not self.open_copies, "this process has an engine already"
        self.open_copies.append(self)

    def close(self):
        self.open_copies.clear()


class Wanderer(Heater):
    def __init__(self):
        os.chdir(tempfile.mkdtemp())


class ExactBounds(Heater):
    action_space = Box(0.1, 0.3, (1,), float)

    def step(self, action):
        assert self.action_space.contains(action), action
        return super().step(action)


class Scenarios(Heater):
    def reset(self, seed=None, options=None):
        assert seed < 1000, f"there is no scenario {seed}"
        return super().reset(seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "given"),
    [
        (OneThread, {}),
        (OneAtATime, {"num_envs": 2}),
        (Wanderer, {}),
        (ExactBounds, {"initial_std": 3.0}),
        (Scenarios, {"reset_seeds": 1000}),
    ],
)
def test_it_trains_and_is_met(env, given, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    run = evo_jax.train(env=env, out="run", **JUDGED | given)
    assert (
        run.summary["verdict"]["outcome"] == "met" and "close raised" not in capfd.readouterr().err
    )
    assert run.path == tmp_path / "run" and Path.cwd() == tmp_path
    if env is ExactBounds:
        run.export("policy.onnx")
        inputs = {"obs": np.zeros((2, 1), "f4"), "noise": np.float32([[-9], [9]])}
        exported = onnxruntime.InferenceSession("policy.onnx").run(None, inputs)[0]
        for action in (*exported, *np.asarray(run.policy()(*inputs.values()))):
            assert env.action_space.contains(action.astype(float))


@pytest.mark.slow
def test_an_engine_that_a_process_can_start_only_once_gets_a_process_for_each_new_copy():
    def once(self):
        assert os.environ.get("ENGINE") != str(os.getpid()), "the engine cannot start again"
        os.environ["ENGINE"] = str(os.getpid())

    env = variant(plants.Ward, __init__=once)
    verdict = evo_jax.verify(env=env, controller=plants.dose, cost_limit=0, violation_target=0.7)
    assert (
        verdict.outcome == "met" and f"on {verdict['episodes']} new copies" in verdict["checks"][0]
    )

    def drawn(self):
        once(self)
        self.faulty = np.random.random() < 0.5

    del os.environ["ENGINE"]
    env = variant(plants.Valve, __init__=drawn, cost=lambda self: float(self.faulty))
    verdict = evo_jax.verify(
        env=env, controller=plants.rest, cost_limit=0, violation_target=0.25, episodes=12
    )
    assert (
        0.1 < verdict["violation_rate"] < 0.9 and "came out differently" in verdict["warnings"][0]
    )


def test_numbered_scenarios_are_told_with_the_flag_that_bounds_them():
    with pytest.raises(InputError, match="(?s)no scenario.*--reset_seeds=1000 "):
        load(Scenarios)


@pytest.mark.slow
def test_observations_far_from_zero_keep_their_digits(tmp_path):
    far = variant(Heater, sense=lambda self: np.array([self.heat + 4e6]))
    settings = QUICK | {"compress_obs": True, "total_steps": 4000}
    near, run = (
        evo_jax.train(env=env, out=tmp_path / name, **settings)
        for name, env in (("a", Heater), ("b", far))
    )
    assert run.evaluate(20)["return"] == pytest.approx(near.evaluate(20)["return"], abs=0.3)
    run = evo_jax.train(env=far, out=run.path, resume=True, total_steps=4400)
    obs, noise = 4e6 + np.array([[0.0], [0.05], [0.1]]), np.zeros((3, 1), "f4")
    run.export(tmp_path / "policy.onnx")
    (exported,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(
        None, {"obs": obs, "noise": noise}
    )
    np.testing.assert_allclose(exported, run.policy()(obs), atol=1e-6)
    assert len(np.unique(exported)) == 3 and not near.config["spec"]["observation_offset"]


@pytest.mark.slow
def test_when_the_environment_raises_the_finished_epochs_are_saved(tmp_path):
    def draught(self):
        if (metrics := tmp_path / "a" / "metrics.csv").exists() and not (
            tmp_path / "mended"
        ).exists():
            assert metrics.read_text().count("\n") <= 3, "the licence expired"
        return 0.0

    given = QUICK | {
        "env": variant(Heater, draught=draught),
        "total_steps": 2000,
        "out": tmp_path / "a",
    }
    with pytest.raises(RunError, match="(?s)licence expired.*--resume"):
        evo_jax.train(**given)
    assert [path.name for path in (tmp_path / "a" / "checkpoints").iterdir()] == ["00000003"]
    before = evo_jax.load(tmp_path / "a").metrics
    (tmp_path / "mended").touch()
    assert evo_jax.train(resume=True, **given).metrics[:3].equals(before)


def test_a_cost_of_none_is_an_error_and_no_blow_up(tmp_path):
    env = variant(plants.Valve, cost=lambda self: None if self.pressure > 0.99 else 0.0)
    with pytest.raises(RunError, match="cost was None"):
        evo_jax.verify(
            env=env, controller=plants.rest, cost_limit=1, violation_target=0.001, out=tmp_path
        )


@pytest.mark.parametrize("length", [30, 600])
def test_the_trials_take_a_small_share_of_a_short_run(length):
    taken = []

    def step(self, action):
        taken.append(action)
        obs, reward, _, _, info = Heater.step(self, action)
        return obs, reward, False, self.time == length, info

    env = variant(Heater, step=step, max_episode_steps=None if length == 30 else length)
    job = resolve({"algo": "target_sac", "violation_target": 0.1, "total_steps": 200 * length})
    with to_train(job, 8, env, job.total_steps) as source:
        settle(job, source)
    assert len(taken) < 0.08 * job.total_steps


def test_gymnasiums_own_wrappers_get_no_misleading_refusal():
    assert load(lambda: gymnasium.wrappers.ClipAction(Heater())).spec.action_high == (1.0,)

    class AutoResetWrapper(gymnasium.Wrapper):
        """As Gymnasium 0.29 has it, the last step's info moves to `final_info`."""

        def step(self, action):
            obs, reward, terminated, truncated, info = self.env.step(action)
            if truncated:
                obs, info = self.env.reset()[0], {"final_info": info}
            return obs, reward, terminated, truncated, info

    (flaw,) = load(lambda: AutoResetWrapper(plants.Valve())).findings().flaws
    assert "AutoResetWrapper resets the environment inside a step" in flaw


@pytest.mark.slow
@pytest.mark.parametrize("on_host", [False, True])
def test_a_watched_key_has_its_episode_means_in_the_metrics(on_host, tmp_path):
    """The watched level is twice the reward, so its mean follows from the return."""

    def step(self, action):
        *values, info = Heater.step(self, action)
        return *values, {"cost": {"hot": info["cost"]}, "level": 2 * self.heat}

    env = (
        variant(Heater, step=step)
        if on_host
        else variant(JaxHeater, info=lambda _, heat: {"level": 2 * heat})
    )
    settings = JUDGED | {"cost_limit": {"hot": 30} if on_host else 30, "watch": "level"}
    run = evo_jax.train(env=env, out=tmp_path, **settings)
    np.testing.assert_allclose(run.metrics["info/level"], run.metrics["return"] / 15, atol=1e-5)
    verdict = json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert verdict["watched"]["level"]["mean"] == pytest.approx(verdict["return"] / 15, abs=1e-5)


def test_few_reset_seeds_leave_other_noise_free():
    env = variant(plants.Valve, draw=lambda _: (0.5, np.random.random() < 0.1))
    given = {"cost_limit": 0, "violation_target": 0.01, "reset_seeds": 2, "episodes": 400}
    verdict = evo_jax.verify(env=env, controller=plants.rest, **given)
    assert verdict["violation_rate"] == pytest.approx(0.1, abs=0.05)
