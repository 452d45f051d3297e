"""Weights & Biases."""

import json
import sys

import pytest
from toys import TINY, Throttle

import evo_jax
from evo_jax.commands.training.tracker import Tracker
from evo_jax.jobs.resolution import resolve

QUICK = TINY | {"algo": "ppo", "total_steps": 800}


def logged_steps(file):
    """W&B's own step and ours, for each row."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, steps = file.read_bytes()[7:], []
    while data:  # Each record has a header of 7 bytes. These all fit in the file's first block.
        size = int.from_bytes(data[4:6], "little")
        record, data = Record.FromString(data[7 : 7 + size]), data[7 + size :]
        if record.HasField("history"):
            row = {item.key or item.nested_key[0]: item.value_json for item in record.history.item}
            steps.append((record.history.step.num, json.loads(row["steps"])))
    return steps


@pytest.mark.slow
def test_each_seed_has_a_tracked_run_that_resuming_continues(cli, launch, tmp_path, monkeypatch):
    for name, value in (("MODE", "offline"), ("ERROR_REPORTING", "false"), ("CACHE_DIR", tmp_path)):
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    out = tmp_path / "run"
    evo_jax.train(env="toys:Throttle", out=out, wandb_project="trial", seeds=(0, 1), **QUICK)
    evo_jax.train(out=out, resume=True, total_steps=1200)
    sys.modules["wandb"].teardown()
    files = sorted(out.glob("wandb/offline-*/*.wandb"))
    assert len(files) == 4 and len({file.name for file in files}) == 2
    first, resumed = [(400, 400), (800, 800)], [(2000, 1200)]
    assert sorted(map(logged_steps, files)) == [first, first, resumed, resumed]


class Served:
    """A run on W&B's server, which outlives a session and drops a row whose step does not rise."""

    def __init__(self):
        self.rows, self.axes, self.step = [], {}, -1

    def log(self, values, step, commit):
        if step > self.step:
            self.rows.append((values["steps"], values["return"]))
            self.step = step

    def define_metric(self, name, step_metric):
        self.axes[name] = step_metric

    def finish(self, exit_code):
        pass


@pytest.mark.parametrize("older_record", [False, True])
def test_epochs_that_are_trained_again_are_tracked_again(older_record, tmp_path, monkeypatch):
    run, wanted = Served(), []
    monkeypatch.setattr("wandb.init", lambda **_: run)
    if older_record:
        (tmp_path / "wandb.json").write_text('{"id": "0123abcd"}')
        run.step = 1200
    sessions = (1200, [400, 800, 1200]), (800, [800]), (1600, [400, 800]), (1600, [800, 1200])
    for session, (total, trained) in enumerate(sessions):
        job = resolve(QUICK | {"wandb_project": "trial", "total_steps": total})
        with Tracker(job, tmp_path) as tracker:
            for steps in trained:
                tracker.write([{"seed": 0, "steps": steps, "return": session}])
                wanted.append((steps, session))
    assert run.rows == wanted and run.axes == {"*": "steps"}


@pytest.mark.slow
def test_a_tracker_that_fails_never_stops_training(tmp_path, monkeypatch):
    monkeypatch.setattr("wandb.init", lambda **_: 1 / 0)
    run = evo_jax.train(env=Throttle, out=tmp_path, wandb_project="trial", **QUICK)
    assert len(run.metrics) == 2


@pytest.mark.slow
def test_a_failed_run_is_finished_as_failed_and_with_a_time_limit(tmp_path, monkeypatch):
    calls = []
    run = Served()
    run.finish = lambda **options: calls.append(options)
    monkeypatch.setattr("wandb.init", lambda settings, **_: calls.append(settings) or run)
    with pytest.raises(ZeroDivisionError), Tracker(resolve({"wandb_project": "trial"}), tmp_path):
        raise ZeroDivisionError
    assert calls[0].finish_timeout == 30 and calls[1] == {"exit_code": 1}
