"""The policy that a user gets is the one that was judged, and a verdict can be taken further."""

import json
import shlex
import shutil

import numpy as np
import onnx
import pandas as pd
import pytest
from faulty import variant
from toys import TINY, Throttle, contents

import evo_jax
from evo_jax import InputError, RunError
from evo_jax.commands import calibration, judging

pytestmark = pytest.mark.slow

SETTINGS = TINY | {"algo": "target_ppo", "env": "toys:Throttle", "violation_target": 0.01}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("trained")
    return evo_jax.train(out=out, total_steps=40_000, max_episodes=100, **SETTINGS).path


@pytest.fixture
def run(trained, tmp_path):
    return evo_jax.load(shutil.copytree(trained, tmp_path / "run"))


def metadata(path):
    return {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}


def test_a_budget_too_small_is_told_before_training(cli, tmp_path):
    given = (
        "--violation_target=1%",
        "--cost_limit=25",
        "--max_episodes=100",
        "--total_steps=400",
        "--steps_per_epoch=400",
    )
    errors = cli("--env=toys:Throttle", "--algo=ppo", *given, f"--out={tmp_path}")[2]
    assert errors.index("That takes --max_episodes=449") < errors.index("Training ppo")


def test_a_higher_budget_continues_the_test_on_the_same_policy(run, cli):
    before, listing = run.summary, run.path / "verdict" / "episodes.csv"
    first = pd.read_csv(listing)
    assert before["verdict"]["outcome"] == "likely" and len(first) == 200
    assert "was MET" in cli("--resume", f"--out={run.path}", "--max_episodes=5000")[1]
    after, later = run.summary, pd.read_csv(listing)
    assert after["dial"] == before["dial"] and after["train_seconds"] == before["train_seconds"]
    assert later[later["id"] < 100].reset_index(drop=True).equals(first) and len(later) >= 2000
    unchanged = contents(run.path)
    again = json.loads(cli(*shlex.split(after["verdict"]["command"])[1:], "--json")[1])["verdict"]
    assert again["seeds"] == after["verdict"]["seeds"] and contents(run.path) == unchanged


def test_a_test_is_not_continued_on_an_environment_that_has_changed(run, cli, monkeypatch):
    assert "was MET" in cli("--resume", f"--out={run.path}", "--max_episodes=5000")[1]
    monkeypatch.setattr(Throttle, "cost", lambda self, throttle: 1 + throttle)
    assert "was MISSED" in cli("--resume", f"--out={run.path}", "--max_episodes=6000")[1]


def test_a_continued_test_takes_trainings_trend_anew(run, cli):
    """The trend is that of the seeds that missed, and more episodes can change which those are."""
    before = run.summary
    (run.path / "summary.json").write_text(json.dumps(before | {"trend": {}}))
    assert "was MET" in cli("--resume", f"--out={run.path}", "--max_episodes=5000")[1]
    assert run.summary["trend"] == before["trend"] != {}


def test_a_runs_worst_episode_is_replayed_and_filmed(run):
    listed = pd.read_csv(run.path / "verdict" / "episodes.csv")
    steps = evo_jax.replay(run.path)
    assert (
        steps["cost"].sum() == pytest.approx(listed["cost"].max())
        and not steps.attrs["differences"]
    )
    drawn = variant(Throttle, render=lambda *_: np.zeros((9, 9, 3), np.uint8))
    film = evo_jax.load(run.path, env=drawn).render(worst=1)
    assert film.costs == pytest.approx([listed["cost"].max()])


def test_an_export_carries_its_hash_and_verdict_and_warns(run, cli, tmp_path):
    status, _, errors = cli("export", run.path, f"--out={tmp_path}/policy.onnx")
    assert status == 0 and "verdict is UNDECIDED" in errors
    carried, (seed,) = metadata(tmp_path / "policy.onnx"), run.summary["verdict"]["seeds"]
    assert carried["sha256"] == seed["sha256"] and carried["verdict"]["outcome"] == "likely"


def test_the_report_has_the_evidence(run, cli, tmp_path):
    assert cli("report", run.path, f"--out={tmp_path}/report")[0] == 0
    page, verdict = (tmp_path / "report" / "index.html").read_text(), run.summary["verdict"]
    assert verdict["claim"] in page and verdict["seeds"][0]["sha256"] in page
    (row,) = pd.read_csv(tmp_path / "report" / "verdicts.csv").to_dict("records")
    assert (row["outcome"], row["cost_limit"]) == ("likely", 5)
    assert row["upper_bound_rate"] == pytest.approx(verdict["violation_upper_bound"], rel=1e-4)


def test_an_older_object_gives_the_policy_of_the_newer_verdict(run, tmp_path):
    obs = np.float32([0.3, 1])
    old = run.policy()(obs)
    new = evo_jax.train(out=run.path, resume=True, total_steps=60_000)
    run.export(tmp_path / "policy.onnx")
    assert run.policy()(obs) == new.policy()(obs) != old
    assert (
        metadata(tmp_path / "policy.onnx")["sha256"] == new.summary["verdict"]["seeds"][0]["sha256"]
    )


@pytest.mark.parametrize("damage", ["missing", "damaged", "another position"])
def test_no_other_policy_is_passed_off_as_the_judged_one(run, damage, cli, tmp_path):
    evo_jax.train(out=run.path, resume=True, total_steps=40_400)
    judged = run.path / "checkpoints" / "00000101"
    if damage == "missing":
        shutil.rmtree(judged)
    elif damage == "damaged":
        (judged / "manifest.json").write_text("{")
    else:
        (summary := run.summary)["dial"][0]["position"] += 0.5
        (run.path / "summary.json").write_text(json.dumps(summary))
    status, _, errors = cli("export", run.path, f"--out={tmp_path}/policy.onnx")
    assert status == 2 and "verdict" in errors and not (tmp_path / "policy.onnx").exists()
    if damage == "missing":
        assert cli("--resume", f"--out={run.path}")[0] == 0 and run.policy()


def test_another_environment_is_named(run, cli, tmp_path):
    assert "of toys:Steady" in cli("eval", run.path, "--env=toys:Steady")[1]
    cli(
        "calibrate", run.path, "--env=toys:Steady", "--violation_target=5%", f"--out={tmp_path}/new"
    )
    new = evo_jax.load(tmp_path / "new")
    assert new.config["env"] == new.summary["verdict"]["environment"]["name"] == "toys:Steady"


def test_a_failed_calibration_goes_on_while_its_source_is_extended(run, tmp_path, monkeypatch):
    whole, out = run.calibrate(0.05, out=tmp_path / "whole"), tmp_path / "new"
    with monkeypatch.context() as patch, pytest.raises(RunError, match="Repeat the command"):
        patch.setattr(judging, "judge", lambda *_: (_ for _ in ()).throw(RunError("it broke")))
        run.calibrate(0.05, out=out)
    with pytest.raises(InputError, match="is not a run"):
        evo_jax.load(out)

    def extending(*arguments, **keywords):
        for steps in (40_400, 40_800):
            evo_jax.train(out=run.path, resume=True, total_steps=steps)
        patch.setattr(judging, "choose_positions", None)  # The choice was kept.
        return judging.choose_and_judge(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(calibration, "choose_and_judge", extending)
        new = run.calibrate(0.05, out=out)
    assert new.summary["verdict"]["seeds"] == whole.summary["verdict"]["seeds"]
    assert new.metrics.equals(whole.metrics) and new.policy()
