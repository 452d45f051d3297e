"""`--bounds`, roughness and causes, on plants whose every figure is known."""

import json
import shlex

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import evo_jax
from evo_jax import InputError, RunError, Spec

BOUNDS = {"level": (-1, 1.5)}
TEST = {"violation_target": 0.05, "episodes": 400, "workers": 1}


class Tank(gym.Env):
    """For 4 steps, the level is the action times a gain, which each reset draws from 0 to 2."""

    observation_space, action_space = gym.spaces.Box(0, 9, (1,)), gym.spaces.Box(-1.0, 1.0, (1,))

    def __init__(self, fault=None):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.gain, colour), self.time = self.np_random.uniform(0, 2, 2), 0
        return np.zeros(1, "f4"), {"gain": self.gain, "colour": colour, "maker": "=A1"}

    def step(self, action):
        self.time += 1
        level = self.gain * action[0]
        info = {"level": level, "time": self.time, "stuck": 0.0, "maker": "=A1"}
        info |= {"period": np.timedelta64(15, "m"), "space": gym.spaces.Discrete(3)}
        info["valve"] = np.float32(0.1)
        if self.fault == "nan" and self.gain < 0.5:
            info["level"] = np.nan
        if self.fault == "vanishes" and self.gain > 1.95:
            del info["level"]
        if self.fault == "cost":
            info["cost"] = 2.0 * (self.gain < 0.5)
        return np.float32([self.time]), level, False, self.time == 4, info


class JaxTank:
    spec = Spec(1, (-1.0,), (1.0,), 4)

    def reset(self, key):
        gain, colour = 2 * jax.random.uniform(key, (2,))
        return {"gain": gain, "colour": colour, "level": 0.0, "time": 0.0}, jnp.zeros(1)

    def step(self, state, action):
        state = state | {"level": state["gain"] * action[0], "time": state["time"] + 1}
        return state, jnp.array([state["time"]]), state["level"], None, False

    def info(self, state):
        return state


class Skipping(gym.Wrapper):
    def __init__(self):
        super().__init__(Tank())

    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def pulses(obs, high=1.0):
    """It gives 0, high, 0 and high, so each change is high / 2 of the range."""
    return high * (obs % 2)


def costed(obs, last_cost):
    assert last_cost in (0, 2)
    return pulses(obs)


@pytest.mark.parametrize("env", [Tank, JaxTank])
def test_margins_roughness_and_causes_are_those_of_the_plant(env, tmp_path):
    given = {"env": env, "controller": pulses, "bounds": BOUNDS, "by": "gain", "out": tmp_path}
    verdict = evo_jax.verify(**given, **TEST)
    listed, level = pd.read_csv(tmp_path / "episodes.csv"), verdict["bounds"]["level"]
    gain = listed["info/gain"]
    assert (listed["violation"] == (gain > 1.5)).all() and "info/time" not in listed
    assert verdict.outcome == "missed" and "the bounds -1 ≤ level ≤ 1.5" in verdict["claim"]
    expected = {"low": -1, "high": 1.5, "min": 0, "max": gain.max(), "margin": 1.5 - gain.max()}
    assert level == pytest.approx(expected | {"violation_rate": np.mean(gain > 1.5)})
    assert verdict["roughness"] == pytest.approx(0.5) and not verdict["silent_costs"]
    first, second = verdict["causes"]
    assert (first["key"], first["clear"], second["key"], second["clear"]) == (
        "gain",
        1,
        "colour",
        0,
    )
    assert first["low"] == pytest.approx(1.5, abs=0.1) and first["high"] == pytest.approx(
        gain.max()
    )
    rates = [group["violation_rate"] for group in verdict["groups"].values()]
    assert len(rates) == 5 and rates[:3] == [0, 0, 0] and rates[4] == 1
    page = (tmp_path / "index.html").read_text()
    assert "Which plants fail" in page and "The worst episode" in page
    assert env is JaxTank or (listed["info/maker"] == "'=A1").all()


def test_the_command_repeats_the_verdict_and_its_replay_draws_both_controllers(cli, tmp_path):
    given = f"--env={__name__}:Tank", f"--controller={__name__}:pulses", "--violation_target=20%"
    given += "--bounds=level=:1.5,stuck=-1:", '--controller_kwargs={"high": 0.5}', "--workers=1"
    given += f"--against={__name__}:pulses", "--json", f"--out={tmp_path}/a"
    verdict = json.loads(cli("verify", *given)[1])
    assert verdict["outcome"] == "met" and verdict["silent_costs"] == ["stuck"]
    assert (verdict["roughness"], verdict["against"]["roughness"]) == (0.25, 0.5)
    assert "--bounds=level=:1.5,stuck=-1.0:" in shlex.split(verdict["command"])
    assert json.loads(cli("verify", "--resume", *given[-2:])[1])["bounds"] == verdict["bounds"]
    assert "as in the verdict" in cli("replay", tmp_path / "a", f"--out={tmp_path}/steps.csv")[1]


@pytest.mark.parametrize(
    ("fault", "more"), [("nan", {}), ("cost", {"cost_limit": 7, "controller": costed})]
)
def test_a_nan_violates_and_so_does_a_cost_beside_the_bounds(fault, more, tmp_path):
    given = {"env": Tank, "env_kwargs": {"fault": fault}, "controller": pulses, "bounds": BOUNDS}
    episodes = evo_jax.verify(**given | more | TEST).evidence[0].mean_action.episodes
    assert (episodes.violations(1) == (abs(episodes.constants[:, 0] - 1) > 0.5)).all()


def test_a_float32_signal_that_saturates_at_its_bound_keeps_it():
    verdict = evo_jax.verify(env=Tank, controller=pulses, bounds="valve=:0.1", **TEST)
    assert verdict.outcome == "met" and verdict["bounds"]["valve"]["margin"] == 0


def test_a_wrapper_that_skips_steps_of_a_signal_is_invalid():
    verdict = evo_jax.verify(env=Skipping, controller=pulses, bounds=BOUNDS, **TEST)
    assert verdict.outcome == "invalid" and "only one step's level" in verdict["flaws"][0]


def test_a_signal_that_goes_missing_stops_the_test(tmp_path):
    given = {"env": Tank, "env_kwargs": {"fault": "vanishes"}, "out": tmp_path}
    with pytest.raises(RunError, match="Report it on every step"):
        evo_jax.verify(controller=pulses, bounds=BOUNDS, **given, **TEST)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": "levl=:1"}, "'levl', which a step's info lacks"),
        ({"bounds": "levl=:1", "env": JaxTank}, "'levl', which a step's info lacks"),
        ({"bounds": "maker=:1"}, "info has a str there"),
        ({"bounds": "level=2:1"}, "the lower end first"),
        ({"bounds": "level=:"}, "a number for LOW"),
        ({"bounds": "level=0:x"}, "a number for LOW"),
        ({"bounds": "level=1"}, "KEY=LOW:HIGH"),
        ({"bounds": "level=:1,level=0:"}, "each key once"),
        ({"cost_limit": 3}, "reports no cost"),
        ({"controller": costed}, "give --cost_limit beside --bounds"),
        ({"env": "SafetyPointGoal1-v0"}, "has no info"),
    ],
)
def test_bad_bounds_are_refused_before_any_work(changes, message, tmp_path):
    given = {"env": Tank, "controller": pulses, "bounds": BOUNDS, "out": tmp_path / "out"}
    with pytest.raises(InputError, match=message):
        evo_jax.verify(**given | changes | TEST)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("env", [Tank, JaxTank])
def test_a_policy_learns_to_keep_its_bounds_and_is_judged_on_others(env, tmp_path):
    """The boldest action violates in half of the episodes, and resting earns nothing."""
    settings = {"violation_target": 0.1, "total_steps": 4e4}
    run = evo_jax.train(env=env, algo="target_ppo", bounds="level=:1", out=tmp_path, **settings)
    verdict = run.summary["verdict"]
    assert (
        verdict["outcome"] == "met" and verdict["return"] > 0.5 and run.config["cost_limit"] is None
    )
    assert run.metrics["violation_rate/level"].equals(run.metrics["violation_rate"])
    assert run.evaluate(200, bounds={"level": (None, 0.1)})["violation_rate"] > 0.3
    again = evo_jax.verify(env=env, controller=run, bounds="time=:9", episodes=5, workers=1)[
        "bounds"
    ]
    assert (again["level"]["high"], again["time"]["high"]) == (1, 9)
    assert evo_jax.report(run, tmp_path / "report").exists()
    with pytest.raises(InputError, match="did not learn to keep a bound on time"):
        run.calibrate(0.1, bounds={"time": (None, 9)}, out=tmp_path / "other")
    looser = run.calibrate(0.1, bounds={"level": (None, 5)}, out=tmp_path / "looser")
    assert looser.summary["verdict"]["bounds"]["level"]["high"] == 5
    assert looser.summary["verdict"]["return"] > verdict["return"]


@pytest.mark.slow
def test_tuning_keeps_a_roughness_that_the_original_breaks(tmp_path):
    """Pulses up to h earn 2 h, have the roughness h / 2, and never leave these bounds."""
    given = {"env": Tank, "controller": pulses, "bounds": "level=:9", "knobs": "high=0:1"}
    given |= {"violation_target": 0.1, "total_steps": 3000, "workers": 1, "out": tmp_path}
    verdict = evo_jax.tune(max_roughness=0.2, **given)
    assert verdict.outcome == "met" and 0.16 < verdict["roughness"] <= 0.2
    assert verdict["steps"]["search"] + verdict["steps"]["choice"] <= 3000
