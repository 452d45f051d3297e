"""Weights & Biases."""

import sys
import types

import pytest
from toys import TINY, Throttle

import evo_jax
from evo_jax.config.resolution import resolve
from evo_jax.driver.tracker import Tracker

pytestmark = pytest.mark.slow

QUICK = TINY | {"algo": "ppo", "total_steps": 800}


def logged_steps(file):
    from wandb.proto.wandb_internal_pb2 import Record

    data, steps = file.read_bytes()[7:], []
    while data:  # Each record has a header of 7 bytes. These all fit in the file's first block.
        size = int.from_bytes(data[4:6], "little")
        record, data = Record.FromString(data[7 : 7 + size]), data[7 + size :]
        steps += [record.history.step.num] * record.HasField("history")
    return steps


def test_each_seed_has_a_tracked_run_that_resuming_continues(cli, launch, tmp_path, monkeypatch):
    for name, value in (("MODE", "offline"), ("ERROR_REPORTING", "false"), ("CACHE_DIR", tmp_path)):
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    out = tmp_path / "run"
    evo_jax.train(env="toys:Throttle", out=out, wandb_project="trial", seeds=(0, 1), **QUICK)
    evo_jax.train(out=out, resume=True, total_steps=1200)
    sys.modules["wandb"].teardown()
    files = sorted(out.glob("wandb/offline-*/*.wandb"))
    assert len(files) == 4 and len({file.name for file in files}) == 2
    assert sorted(map(logged_steps, files)) == [[400, 800], [400, 800], [1200], [1200]]


def test_a_tracker_that_fails_never_stops_training(tmp_path, monkeypatch):
    monkeypatch.setattr("wandb.init", lambda **_: 1 / 0)
    run = evo_jax.train(env=Throttle, out=tmp_path, wandb_project="trial", **QUICK)
    assert len(run.metrics) == 2


def test_a_failed_run_is_finished_as_failed_and_with_a_time_limit(tmp_path, monkeypatch):
    calls = []
    run = types.SimpleNamespace(finish=lambda **options: calls.append(options))
    monkeypatch.setattr("wandb.init", lambda settings, **_: calls.append(settings) or run)
    with pytest.raises(ZeroDivisionError), Tracker(resolve({"wandb_project": "trial"}), tmp_path):
        raise ZeroDivisionError
    assert calls[0].finish_timeout == 30 and calls[1] == {"exit_code": 1}
