"""`train --controller` and `tune`: better than the user's controller, or that controller itself."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from controlled import HostValve, Ramp, Valve, steady
from mixed import Gamble, timid
from scipy import stats

import evo_jax
from evo_jax import InputError, RunError
from evo_jax.commands.tuning import session
from evo_jax.settings.objects import controller_name, recalled

CLAIM = {"cost_limit": 0, "violation_target": 0.1}
SMALL = CLAIM | {"algo": "target_ppo", "hidden_sizes": (16,), "total_steps": 40_000}


def true_rate(opening, steps=5):
    return 1 - stats.norm.cdf(10 - 10 * opening) ** steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("opening", "reason"), [(0.6, "clearly earns more"), (0.85, "the controller misses")]
)
def test_a_timid_or_an_unsafe_controller_is_improved(opening, reason, tmp_path):
    given = {"controller": steady, "controller_kwargs": {"opening": opening}}
    run = evo_jax.train(env=Valve, out=tmp_path, **given, **SMALL)
    verdict, action = run.summary["verdict"], run.controller()(np.zeros(1))[0]
    assert verdict["outcome"] == "met" and reason in verdict["seeds"][0]["reason"]
    assert verdict["against"]["return"] == pytest.approx(5 * opening)
    assert verdict["against"]["violation_rate"] == pytest.approx(true_rate(opening), abs=0.05)
    assert 0.68 < action < 0.8 and abs(action - opening) <= 0.1 + 1e-6


@pytest.mark.slow
def test_a_discrete_controller_is_followed_at_first_and_then_overruled(tmp_path):
    """One set of choices violates in 8.3% of episodes, which the usual budget may not confirm."""
    settings = SMALL | {"total_steps": 2e5, "max_episodes": 40_000}
    run = evo_jax.train(env=Gamble, controller=timid, out=tmp_path, **settings)
    verdict, theirs = run.summary["verdict"], 4 * Gamble.GAIN[:, 0].mean()
    assert theirs < run.metrics["return"][0] < 1.4 * theirs
    assert verdict["outcome"] == "met" and verdict["return"] > 2.5 * verdict["against"]["return"]


@pytest.mark.slow
@pytest.mark.parametrize("env", [HostValve, Valve])
def test_a_controller_with_state_is_corrected_in_workers_and_exported(env, tmp_path):
    settings = SMALL | {"total_steps": 8000, "workers": 1, "max_episodes": 100}
    run = evo_jax.train(env=env, controller=Ramp, out=tmp_path / "run", **settings)
    assert run.summary["verdict"]["seeds"][0]["delivered"] == "correction"
    asked = CLAIM | {"env": env, "episodes": 10, "workers": 1}
    whole = evo_jax.verify(controller=run, **asked)
    run.export(file := tmp_path / ("policy.c" if env is Valve else "policy.onnx"))
    assert evo_jax.verify(controller=file, corrects=Ramp, **asked)["return"] == pytest.approx(
        whole["return"], 1e-5
    )
    with pytest.raises(InputError, match="verify --corrects"):
        evo_jax.verify(controller=file, **asked)


@pytest.mark.slow
def test_a_controller_that_cannot_be_beaten_is_delivered_unchanged(cli, tmp_path):
    given = (
        "--env=toys:Throttle",
        "--controller=toys:full_throttle",
        "--cost_limit=99",
        "--violation_target=0.1",
    )
    output = cli(
        *given, "--algo=target_ppo", "--hidden_sizes=8", "--total_steps=1600", f"--out={tmp_path}"
    )[1]
    run = evo_jax.load(tmp_path)
    assert "delivered UNCHANGED" in output and run.summary["verdict"]["return"] == 20
    assert run.summary["verdict"]["against"]["return_difference"] == 0
    assert run.controller()(np.ones(2)) == 1 and run.evaluate(10)["return"] == 20
    assert run.policy()(np.ones(2), np.ones(1), controller_action=[0.25]) == 0.25


@pytest.mark.slow
def test_tuning_on_the_device_comes_near_the_known_best_knob(tmp_path):
    given = {"knobs": {"opening": (0, 1)}, "total_steps": 4e5, "out": tmp_path}
    verdict = evo_jax.tune(env=Valve, controller=steady, **given, **CLAIM)
    assert verdict.outcome == "met" and 0.05 < true_rate(verdict["knobs"]["opening"]) < 0.1
    assert (
        verdict["against"]["return"] == pytest.approx(3)
        and verdict["steps"]["search"] + verdict["steps"]["choice"] <= 4e5
    )
    assert evo_jax.verify(controller=verdict, episodes=5)["return"] == pytest.approx(
        verdict["return"]
    )


def tiny_gain(obs, gain=1e-5):
    """Its best gain is near 4e-4, which on a linear scale is all but the end of its range."""
    return jnp.minimum(0 * obs + 2000 * gain, 1.0)


@pytest.mark.slow
def test_tuning_finds_a_gain_that_is_tiny_in_its_range(tmp_path):
    given = {"knobs": "gain=1e-5:1", "total_steps": 1e5, "out": tmp_path}
    verdict = evo_jax.tune(env=Valve, controller=tiny_gain, **given, **CLAIM)
    assert verdict.outcome == "met" and 3.3e-4 < verdict["knobs"]["gain"] < 4e-4


@pytest.mark.slow
def test_tuning_whole_knobs_in_workers_resumes_to_the_same_result(cli, tmp_path, monkeypatch):
    given = (
        "--env=controlled:HostValve",
        "--controller=controlled:Ramp",
        "--cost_limit=0",
        "--violation_target=0.1",
    )
    given += "--knobs=opening=0.3:1,wait=0:4", "--total_steps=10000", "--workers=1", "--json"
    first = json.loads(cli("tune", *given, f"--out={tmp_path}/a")[1])
    assert first["knobs"]["wait"] == 0 and first["outcome"] == "met" and first["return"] > 3.4

    def failing(*_):
        raise RunError("the power failed")

    with monkeypatch.context() as patch:
        patch.setattr(session, "contest", failing)
        assert "tune --resume" in cli("tune", *given, f"--out={tmp_path}/b")[2]
    assert json.loads(cli("tune", "--resume", "--json", f"--out={tmp_path}/b")[1]) == first
    assert "as in the verdict" in cli("replay", tmp_path / "b", f"--out={tmp_path}/steps.csv")[1]
    assert "The search" in (tmp_path / "b/index.html").read_text()


@pytest.mark.parametrize(
    ("call", "settings", "message"),
    [
        (evo_jax.tune, {"knobs": "openin=0:1"}, "Did you mean 'opening'"),
        (evo_jax.tune, {"knobs": "opening=1:1"}, "LOW is under its HIGH"),
        (evo_jax.tune, {"knobs": "opening"}, "NAME=LOW:HIGH"),
        (evo_jax.tune, {}, "tune needs --knobs"),
        (evo_jax.verify, {"corrects": steady}, "takes no controller's action"),
        (evo_jax.train, {"violation_target": None}, "needs --violation_target"),
        (evo_jax.train, {"controller": None, "correction": 0.2}, "without --controller"),
        (evo_jax.train, {"controller_kwargs": {"opening": 2.0}}, "outside the bounds"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(call, settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        call(out=tmp_path / "out", **CLAIM | {"env": HostValve, "controller": Ramp} | settings)
    assert not (tmp_path / "out").exists()


def test_objects_of_one_name_are_kept_apart():
    first, second = Ramp(0.1), Ramp(0.2)
    names = [controller_name(one) for one in (first, second, first)]
    assert [recalled("controller", name) for name in names] == [first, second, first]
