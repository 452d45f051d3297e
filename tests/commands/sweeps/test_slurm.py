"""Sweeps on Slurm, against stand-ins for its commands."""

import os
import shutil
import sys
import types

import pytest
import submitit

from evo_jax import RunError
from evo_jax.commands.sweeps import execution


def test_a_failed_run_fails_its_slurm_job():
    with pytest.raises(RunError, match="exit status 3"):
        execution._SlurmTask()([sys.executable, "-c", "raise SystemExit(3)"])


def test_runs_in_slurms_queue_are_not_submitted_again(cli, tmp_path, monkeypatch):
    queue = []

    def submit(self, task, commands):
        ids = [f"7_{len(queue) + index}" for index in range(len(commands))]
        queue.extend(ids)
        return [types.SimpleNamespace(job_id=job_id) for job_id in ids]

    def stop_waiting(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(submitit.SlurmExecutor, "map_array", submit)
    monkeypatch.setattr(execution, "_is_queued", lambda job_id: job_id in queue)
    monkeypatch.setattr(execution.time, "sleep", stop_waiting)
    for algos, jobs in (('"evo"', 1), ('"evo"', 1), ('"evo", "cpo"', 2)):
        (tmp_path / "s.toml").write_text(f"[grid]\nalgo = [{algos}]")
        assert cli("sweep", tmp_path / "s.toml", f"--out={tmp_path}", "--slurm")[0] == 130
        assert len(queue) == jobs


@pytest.mark.parametrize(("options", "cpus"), [("", 2), ("cpus_per_task = 6", 6)])
def test_srun_is_given_the_jobs_cores(options, cpus, cli, tmp_path, monkeypatch):
    for name, script in (
        ("sbatch", 'cp "$1" "$0.given"; echo Submitted batch job 7'),
        ("srun", ""),
    ):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(execution, "_is_queued", lambda _: False)
    (tmp_path / "s.toml").write_text(f'[grid]\nalgo = ["evo"]\n[slurm]\n{options}')
    cli("sweep", tmp_path / "s.toml", f"--out={tmp_path / 'runs'}", "--slurm")
    lines = (tmp_path / "sbatch.given").read_text().splitlines()
    asking = [line.split()[0] for line in lines if f"--cpus-per-task={cpus}" in line.split()]
    assert asking == ["#SBATCH", "srun"]


def test_a_lasting_outage_of_slurm_ends_the_wait(monkeypatch):
    down = types.SimpleNamespace(returncode=1, stdout="", stderr="Unable to contact controller")
    monkeypatch.setattr(execution.time, "sleep", lambda _: None)
    answers = [down, down, types.SimpleNamespace(returncode=0, stdout="7_0 R", stderr="")]
    monkeypatch.setattr(execution.subprocess, "run", lambda *_, **__: (answers or [down]).pop(0))
    assert execution._is_queued("7_0")
    with pytest.raises(RunError, match="Unable to contact controller.*Repeat"):
        execution._is_queued("7_0")


def test_slurm_needs_sbatch(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    (tmp_path / "s.toml").write_text('[grid]\nalgo = ["evo"]')
    status, _, errors = cli("sweep", tmp_path / "s.toml", f"--out={tmp_path}", "--slurm")
    assert status == 2 and "sbatch" in errors
