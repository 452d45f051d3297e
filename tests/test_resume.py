"""Checkpoints, signals and failures of the disk, on three seeds over two devices."""

import errno
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboardX.proto.event_pb2 import Event
from toys import flags, wait_for

import evo_jax
from evo_jax.runs import checkpoints
from evo_jax.runs.folder import locked

# Epochs end in mid-episode, so the environments' own state must be restored too.
SETTINGS = {"algo": "rcpo", "seeds": (0, 1, 2), "steps_per_epoch": 600, "num_envs": 4}
COMMAND = flags(SETTINGS | {"hidden_sizes": (8,), "total_steps": 90_000})
FIXTURE = Path(__file__).parent / "fixtures" / "run_v1"


def tables(folder):
    return [(folder / name).read_bytes() for name in ("metrics.csv", "episodes.csv")]


def rows(folder):
    path = folder / "metrics.csv"
    return path.read_text().count("\n") if path.exists() else 0


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    from evo_jax.cli.main import run

    folder = tmp_path_factory.mktemp("whole") / "run"
    assert run([*COMMAND, f"--out={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def _part(tmp_path_factory):
    from evo_jax.cli.main import run

    folder = tmp_path_factory.mktemp("part") / "run"
    assert run([*COMMAND, "--total_steps=6000", f"--out={folder}"]) == 0
    assert run(["--resume", "--total_steps=12000", f"--out={folder}"]) == 0
    return folder


@pytest.fixture
def part(_part, tmp_path):
    """The same run, with checkpoints at epochs 10 and 20, in a folder with an awkward name."""
    return shutil.copytree(_part, tmp_path / "mon résumé [1] 100%")


def finish(cli, folder):
    return cli("--resume", "--total_steps=90000", f"--out={folder}")


def test_extending_a_run_equals_training_it_at_once(cli, whole, part):
    assert finish(cli, part)[0] == 0 and tables(part) == tables(whole)
    data, steps = next(part.glob("tensorboard/seed_1/*")).read_bytes(), []
    while data:
        size = int.from_bytes(data[:8], "little")
        steps.append(Event.FromString(data[12 : 12 + size]).step)
        data = data[16 + size :]
    assert steps == list(range(0, 90_001, 600))


def test_a_run_killed_again_and_again_loses_and_doubles_no_row(cli, launch, whole, tmp_path):
    command = [*COMMAND, f"--out={tmp_path}", "--resume"]
    moments = [
        lambda: (tmp_path / "config.json").exists(),
        lambda: list(tmp_path.glob("checkpoints/.*.partial")) and rows(tmp_path) > 12,
    ]
    for moment in moments:
        process = launch(*command, "--checkpoint_seconds=0.001")
        wait_for(moment)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    with (tmp_path / "metrics.csv").open("a") as table:
        table.write("0,9")  # A row that the kill cut short.
    assert cli(*command, "--checkpoint_seconds=60")[0] == 0
    assert tables(tmp_path) == tables(whole)


def test_sigterm_saves_the_last_epoch(launch, part):
    process = launch("--resume", "--total_steps=1e9", f"--out={part}")
    wait_for(lambda: rows(part) > 70)
    process.terminate()
    errors = process.communicate()[1]
    assert process.returncode == 143 and "--resume" in errors and "Traceback" not in errors
    assert checkpoints.load(part).epoch * 3 + 1 == rows(part)


@pytest.mark.parametrize("damage", ["flip", "empty", "manifest"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, whole, part, damage):
    newest = part / "checkpoints" / "00000020"
    files = [path for path in newest.glob("arrays/**/*") if path.is_file()]
    target = (
        newest / "manifest.json"
        if damage == "manifest"
        else max(files, key=lambda f: f.stat().st_size)
    )
    content = bytearray(target.read_bytes())
    content[len(content) // 2] ^= 0xFF
    target.write_bytes(b"" if damage == "empty" else content)
    status, _, errors = finish(cli, part)
    assert status == 0 and "00000020 is damaged" in errors and "epoch 10" in errors
    assert tables(part) == tables(whole)


def test_with_every_checkpoint_damaged_nothing_is_lost(cli, part):
    before = tables(part)
    for manifest in part.glob("checkpoints/*/manifest.json"):
        manifest.unlink()
    status, _, errors = finish(cli, part)
    assert status == 2 and "every checkpoint" in errors and tables(part) == before


@pytest.mark.parametrize("failing", ["manifest.json", "metrics.csv"])
def test_a_full_disk_harms_nothing_saved(cli, whole, part, monkeypatch, failing):
    def fill_up(path, content, write=Path.write_bytes):
        write(path, content[:5] if failing in path.name else content)
        if failing in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        status, _, errors = finish(cli, part)
    assert status == 1 and "No space left on device" in errors
    assert finish(cli, part)[0] == 0 and tables(part) == tables(whole)


def test_two_processes_cannot_write_one_run(cli, part):
    with locked(part):
        status, _, errors = finish(cli, part)
    assert status == 2 and "another process" in errors and rows(part) == 61


@pytest.mark.parametrize("flag", ["--cost_limit=10", "--algo=cpo", "--seeds=0", "--total_steps=9"])
def test_a_conflicting_flag_is_refused(cli, part, flag):
    status, _, errors = cli("--resume", flag, f"--out={part}")
    assert status == 2 and "conflicts" in errors


def test_resuming_a_finished_run_changes_nothing(cli, whole):
    before = tables(whole), (whole / "summary.json").read_bytes()
    assert cli(*COMMAND, "--resume", "--backend=auto", f"--out={whole}")[0] == 0
    assert (tables(whole), (whole / "summary.json").read_bytes()) == before


def test_metrics_describe_the_episodes_that_ended(whole):
    run = evo_jax.load(whole)
    metrics = run.metrics.set_index(["seed", "epoch"])
    ended = run.episodes.groupby(["seed", "epoch"])[["return", "cost", "violation"]].mean()
    columns = ["return", "cost", "violation_rate"]
    np.testing.assert_allclose(metrics.loc[ended.index, columns], ended, rtol=1e-5, atol=1e-6)
    empty = metrics.drop(ended.index)
    assert len(empty) and empty[columns].isna().all(axis=None) and not empty["episodes"].any()
    assert set(run.episodes["length"]) == {500} and (whole / "overview.png").exists()


def test_a_version_1_run_opens_acts_and_resumes(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    run, expected = evo_jax.load(folder), json.loads((FIXTURE.parent / "run_v1.json").read_text())
    np.testing.assert_allclose(run.policy()(expected["obs"]), expected["action"], atol=1e-5)
    longer = evo_jax.train(out=folder, resume=True, total_steps=2 * run.config["total_steps"])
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
        # Version 1's figures. Its action is no guide: Point's servo amplifies rounding, so version
        # 1 itself misses the recorded one by 0.8 of the move on another processor.
        last = longer.metrics[-2:]
        assert last["noise_hold"].tolist() == [2, 5]
        np.testing.assert_allclose(last["cost_price"], [5.177, 5.779], rtol=0.1)
        np.testing.assert_allclose(last["std"], [0.528, 0.533], rtol=0.03)
    else:
        np.testing.assert_allclose(action(longer), expected["action_two_epochs_on"], atol=moved / 3)


def test_a_newer_format_is_refused(cli, part):
    (part / "config.json").write_text('{"format_version": 3}')
    for command in (["eval", part], ["--resume", f"--out={part}"]):
        status, _, errors = cli(*command)
        assert status == 2 and "Upgrade evo-jax" in errors
