"""Checkpoints, signals and failures of the disk, on three seeds over two devices."""

import errno
import json
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event
from toys import TINY, contents, flags, wait_for

import evo_jax
from evo_jax.storage import checkpoints
from evo_jax.storage.resumable import Resumable

pytestmark = pytest.mark.slow

# Epochs end in mid-episode, so the environments' own state must be restored too.
SETTINGS = {"algo": "rcpo", "seeds": (0, 1, 2), "steps_per_epoch": 600, "num_envs": 4}
COMMAND = flags(SETTINGS | {"hidden_sizes": (8,), "total_steps": 90_000})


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


def test_a_stopped_extension_keeps_the_last_result_and_can_be_given_up(cli, launch, part):
    obs, before = np.ones(28), (part / "summary.json").read_bytes()
    action = evo_jax.load(part).policy()(obs)
    process = launch("--resume", "--total_steps=1e9", "--checkpoint_seconds=0.01", f"--out={part}")
    wait_for(lambda: rows(part) > 80)
    process.terminate()
    errors = process.communicate()[1]
    assert process.returncode == 143 and "--resume" in errors and "Traceback" not in errors
    assert (stopped := checkpoints.load(part).epoch) * 3 + 1 == rows(part)
    assert (part / "summary.json").read_bytes() == before
    assert (evo_jax.load(part).policy()(obs) == action).all()

    assert cli("--resume", "--total_steps=12000", f"--out={part}")[0] == 0
    assert (part / "summary.json").read_bytes() == before and rows(part) == 61
    assert len(evo_jax.load(part / f"set_aside_at_epoch_{stopped}").metrics) == 3 * stopped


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
    for manifest in part.glob("checkpoints/*/manifest.json"):
        manifest.unlink()
    before, (status, _, errors) = contents(part), finish(cli, part)
    assert status == 2 and "every checkpoint" in errors and contents(part) == before


def test_a_refusal_of_damaged_tables_changes_nothing(cli, part):
    (part / "metrics.csv").write_text("seed,epoch\n0,1\n")
    (part / ".lock").unlink()
    before, (status, _, errors) = contents(part), finish(cli, part)
    assert status == 2 and "Restore the file" in errors and contents(part) == before


def test_a_target_learner_resumes_exactly(monkeypatch, tmp_path):
    settings = {"algo": "target_ppo", "env": "toys:Throttle", "violation_target": 0.1, **TINY}
    settings |= {"total_steps": 4000, "steps_per_epoch": 250}
    whole = evo_jax.train(out=tmp_path / "whole", **settings)

    def save_and_stop(folder, epoch, *rest, save=checkpoints.save):
        save(folder, epoch, *rest)
        if epoch == 7:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", save_and_stop)
        evo_jax.train(out=tmp_path / "part", checkpoint_seconds=1e-9, **settings)
    resumed = evo_jax.train(out=tmp_path / "part", resume=True, checkpoint_seconds=60)
    assert tables(resumed.path) == tables(whole.path)
    renamed = json.loads(re.sub(r"(?<=[/ ])part\b", "whole", json.dumps(resumed.summary)))
    assert all(renamed[name] == whole.summary[name] for name in ("dial", "verdict"))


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
    with Resumable(part, "config.json").locked(resuming=True):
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


def test_a_newer_format_is_refused(cli, part):
    (part / "config.json").write_text('{"format_version": 99}')
    for command in (["eval", part], ["--resume", f"--out={part}"]):
        status, _, errors = cli(*command)
        assert status == 2 and "Upgrade evo-jax" in errors
