"""Runs that earlier releases stored."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from controlled import HostValve
from format_5 import Kiln
from mixed import Workshop
from toys import FIXTURES, Steady, examples

import evo_jax
from evo_jax.commands.sweeps.grid import read_sweep
from evo_jax.storage.folder import read_config, stored_spec, write_config

pytestmark = pytest.mark.slow

FIXTURE = FIXTURES / "run_v1"


def test_a_version_1_run_opens_acts_and_resumes(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    run, expected = evo_jax.load(folder), json.loads((FIXTURE.parent / "run_v1.json").read_text())
    np.testing.assert_allclose(run.policy()(expected["obs"]), expected["action"], atol=1e-5)
    policy = run.state().policy.distribution(np.float32(expected["obs"]))  # Of a built-in task.
    np.testing.assert_allclose(np.clip(policy.mean, -1, 1), expected["action"], atol=1e-5)
    steps = 2 * run.config["total_steps"]
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps, max_episodes=200)
    old = evo_jax.load(FIXTURE).metrics
    pd.testing.assert_frame_equal(longer.metrics[: len(old)], old, check_dtype=False)
    assert len(longer.metrics) == 2 * len(old) and not longer.metrics["skipped_updates"].any()


@pytest.mark.parametrize("name", ["target", "saute", "wcsac"])
def test_a_version_1_run_goes_on_as_version_1_would_have(name, tmp_path):
    folder = shutil.copytree(FIXTURE.with_name(f"run_v1_{name}"), tmp_path / "run")
    expected = json.loads(FIXTURE.with_name(f"run_v1_{name}.json").read_text())

    def action(run):
        acted = run.policy()(expected["obs"], expected["noise"])
        return acted[0] if name == "saute" else acted

    run = evo_jax.load(folder)
    np.testing.assert_allclose(action(run), expected["action"], atol=1e-5)
    before, steps = run.episodes, run.config["total_steps"] + 2 * run.config["steps_per_epoch"]
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps)
    pd.testing.assert_frame_equal(longer.episodes[: len(before)], before)
    moved = np.abs(np.subtract(expected["action_two_epochs_on"], expected["action"])).max()
    if name == "target":
        # It goes on as EVO, from its policy, and aims at its target.
        assert longer.config["algo"] == "evo" and longer.summary["verdict"]["episodes"]
        assert not longer.metrics["skipped_updates"].any()
        np.testing.assert_allclose(longer.metrics["std"][-2:], longer.metrics["std"].iloc[-3], 0.1)
    else:
        np.testing.assert_allclose(action(longer), expected["action_two_epochs_on"], atol=moved / 3)


@pytest.mark.parametrize("name", ["clipped", "own", "host"])
def test_a_version_2_run_opens_acts_and_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "switching.py").write_text(examples("algorithms.md")[0])
    monkeypatch.setattr("toys.Throttle", Steady)  # The task as it was when this was recorded.
    folder = shutil.copytree(FIXTURES / f"run_v2_{name}", tmp_path / "run")
    expected = json.loads((FIXTURES / f"run_v2_{name}.json").read_text())
    run, inputs = evo_jax.load(folder), (expected["obs"], expected["noise"])
    np.testing.assert_allclose(run.policy()(*inputs), expected["action"], atol=1e-5)
    before, steps = run.episodes, run.config["total_steps"] + 2 * run.config["steps_per_epoch"]

    budget = {"max_episodes": 200} if name == "clipped" else {}
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps, **budget)
    pd.testing.assert_frame_equal(longer.episodes[: len(before)], before)
    assert longer.config["format_version"] == 5 and not longer.metrics["skipped_updates"].any()
    if name == "clipped":  # It goes on from its policy as today's learner, and gains a dial.
        assert longer.config["algo"] == "target_ppo" and longer.summary["dial"]
        kernels = (
            one._stored.policy(1).params["network"]["output"]["kernel"] for one in (run, longer)
        )
        np.testing.assert_allclose(*kernels, atol=0.02)
    else:
        moved = np.abs(np.subtract(expected["action_two_epochs_on"], expected["action"])).max()
        later = longer.policy()(*inputs)
        np.testing.assert_allclose(later, expected["action_two_epochs_on"], atol=moved / 3)


@pytest.mark.parametrize("name", ["target", "sac", "named"])
def test_a_version_3_run_opens_acts_and_resumes(name, tmp_path, cli):
    folder = shutil.copytree(FIXTURES / f"run_v3_{name}", tmp_path / "run")
    expected = json.loads((FIXTURES / f"run_v3_{name}.json").read_text())

    def action(run):
        acted = run.policy()(expected["obs"], expected["noise"])
        return acted[0] if name == "named" else acted

    run = evo_jax.load(folder)
    np.testing.assert_allclose(action(run), expected["action"], atol=1e-5)
    if name == "target":
        assert "20% was" in cli("--resume", f"--out={folder}")[1]
        assert cli("report", folder, f"--out={tmp_path}/report")[0] == 0
        assert cli("export", folder, f"--out={tmp_path}/policy.onnx")[0] == 0
        assert "lists its episodes" in cli("replay", folder, f"--out={tmp_path}/a.csv")[2]
    before, steps = run.episodes, run.config["total_steps"] + 2 * run.config["steps_per_epoch"]
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps)
    pd.testing.assert_frame_equal(longer.episodes[: len(before)], before)
    assert longer.config["format_version"] == 5 and not longer.metrics["skipped_updates"].any()
    if name == "named":  # The others end with a new choice on their dials.
        moved = np.abs(np.subtract(expected["action_two_epochs_on"], expected["action"])).max()
        np.testing.assert_allclose(action(longer), expected["action_two_epochs_on"], atol=moved / 3)


def rewards(controller, env):
    """Each step's reward in two seeded episodes. On these tasks it tells which action was taken."""
    earned = []
    for seed in range(2):
        obs, done = env.reset(seed=seed)[0], False
        controller.reset()
        while not done:
            mask = env.action_masks() if hasattr(env, "action_masks") else None
            obs, reward, _, done, _ = env.step(controller(obs, mask=mask))
            earned.append(reward)
    return earned


@pytest.mark.parametrize(
    ("name", "env"), [("mixed", Workshop), ("memory", HostValve), ("correction", HostValve)]
)
def test_a_version_4_run_opens_acts_replays_and_resumes(name, env, tmp_path):
    folder = shutil.copytree(FIXTURES / f"run_v4_{name}", tmp_path / "run")
    run, expected = evo_jax.load(folder), json.loads((FIXTURES / "run_v4.json").read_text())[name]
    np.testing.assert_allclose(rewards(run.controller(), env()), expected, atol=1e-5)
    listed = pd.read_csv(folder / "verdict" / "episodes.csv").query("id == 3")
    replayed = evo_jax.replay(folder, episode=3)["reward"].sum()
    assert np.isclose(listed["return"], replayed, atol=1e-4).any()
    before, steps = run.episodes, run.config["total_steps"] + run.config["steps_per_epoch"]
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps)
    pd.testing.assert_frame_equal(longer.episodes[: len(before)], before)
    assert longer.summary["steps"] == steps and not longer.metrics["skipped_updates"].any()


def test_version_4_folders_of_verify_and_tune_replay_and_the_tuned_controller_acts_the_same():
    for name in ("verdict_v4", "tuned_v4"):
        assert not evo_jax.replay(FIXTURES / name).attrs["differences"]
    tuned = json.loads((FIXTURES / "tuned_v4" / "verdict.json").read_text())
    again = evo_jax.verify(controller=FIXTURES / "tuned_v4", episodes=3, workers=1)
    assert again["return"] == pytest.approx(tuned["return"]) != tuned["against"]["return"]


@pytest.mark.parametrize("name", ["evo", "correction"])
def test_a_version_5_run_opens_acts_replays_and_resumes(name, tmp_path):
    for stored in (f"run_v5_{name}", "tuned_v5"):  # The correction names the tuned folder.
        shutil.copytree(FIXTURES / stored, tmp_path / stored)
    folder = tmp_path / f"run_v5_{name}"
    run, expected = evo_jax.load(folder), json.loads((FIXTURES / "run_v5.json").read_text())[name]
    np.testing.assert_allclose(rewards(run.controller(), Kiln()), expected, atol=1e-5)
    assert not evo_jax.replay(folder).attrs["differences"]
    before, steps = run.episodes, run.config["total_steps"] + run.config["steps_per_epoch"]
    longer = evo_jax.train(out=folder, resume=True, total_steps=steps)
    pd.testing.assert_frame_equal(longer.episodes[: len(before)], before)
    assert longer.summary["steps"] == steps and not longer.metrics["skipped_updates"].any()


def test_version_5_folders_of_verify_and_tune_replay_and_keep_their_bounds():
    for name in ("verdict_v5", "tuned_v5"):
        assert not evo_jax.replay(FIXTURES / name).attrs["differences"]
    tuned = json.loads((FIXTURES / "tuned_v5" / "verdict.json").read_text())
    again = evo_jax.verify(controller=FIXTURES / "tuned_v5", episodes=tuned["episodes"], workers=1)
    assert again["return"] == pytest.approx(tuned["return"], rel=0.03)
    assert again["return"] > 1.2 * tuned["against"]["return"]
    assert again["bounds"]["heat"]["high"] == 1


def test_a_sweep_goes_on_in_the_folder_and_with_the_learner_that_its_run_began_with(tmp_path):
    folder = shutil.copytree(FIXTURES / "run_v1_target", tmp_path / "evo-SafetyPointCircle1-v0")
    config = json.loads((folder / "config.json").read_text())
    names = ("violation_target", "seeds", "hidden_sizes", "steps_per_epoch", "num_envs")
    lines = ["[settings]", *(f"{name} = {config[name]}" for name in names)]
    (tmp_path / "s.toml").write_text("\n".join(lines))
    (cell,) = read_sweep(tmp_path / "s.toml", tmp_path).runs
    assert (cell.folder, cell.status, cell.job.algo) == (folder, "unfinished", "evo")


def test_a_sweep_keeps_an_old_runs_defaults_once_it_has_rewritten_that_run(tmp_path):
    folder = shutil.copytree(FIXTURES / "run_v3_target", tmp_path / "target_ppo-toys_Throttle")
    job, backend, spec = read_config(folder)
    write_config(folder, job, backend, stored_spec(folder, spec))
    config = json.loads((folder / "config.json").read_text())
    names = ("algo", "env", "cost_limit", "violation_target", "seeds", "hidden_sizes")
    lines = ["[settings]", *(f"{name} = {json.dumps(config[name])}" for name in names)]
    (tmp_path / "s.toml").write_text("\n".join(lines))
    (cell,) = read_sweep(tmp_path / "s.toml", tmp_path).runs
    assert config["format_version"] == 5 and cell.job.hyper.aim != config["aim"]
    assert (cell.folder, cell.status) == (folder, "unfinished")
