"""Clusters, containers and other people's machines."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest
import submitit
from toys import TINY, flags

from evo_jax import RunError, machine
from evo_jax.envs.backends.safety_gymnasium.mirrors import uv_settings
from evo_jax.runs.events import Events
from evo_jax.runs.folder import locked
from evo_jax.sweeps import execution

V2 = "0::/job/step", "1 0 0:1 / {} rw - cgroup2 cgroup2 rw"
V1 = "4:cpu,memory:/docker/job/step", "1 0 0:1 /docker {} rw - cgroup cgroup rw,cpu,memory"


@pytest.mark.parametrize(
    ("tree", "files"),
    [
        (V2, {"memory.max": "3000", "cpu.max": "150000 100000", "step/memory.max": "max"}),
        (V2, {"step/memory.max": "3000", "step/cpu.max": "200 100", "cpu.max": "max 100"}),
        (V1, {"memory.limit_in_bytes": "3000", "cpu.cfs_quota_us": "2", "cpu.cfs_period_us": "1"}),
    ],
)
def test_limits_come_from_the_own_cgroup_and_those_above_it(tree, files, tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(tree[0])
    (tmp_path / "mountinfo").write_text(tree[1].format(tmp_path))
    for name, content in files.items():
        (tmp_path / "job" / name).write_text(content)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.memory_limit(), machine.cores()) == (3000, 2)


def test_the_memory_estimate_counts_the_process_itself(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("evo_jax.training.memory.memory_limit", lambda: 1e9)
    status, _, errors = cli(*flags(TINY), f"--out={tmp_path}")
    assert status == 2 and "needs about 1.1 GB" in errors


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(number, cli, tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    cli("list")  # It sets the log up.
    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path):
        assert "warning: The file system cannot lock" in capsys.readouterr().err


def test_windows_is_sent_to_wsl():
    code = """import sys
sys.modules["fcntl"] = None
from evo_jax.cli.main import run
sys.platform = "win32"
sys.exit(run(["--help"]))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 2 and "WSL" in done.stderr and "Traceback" not in done.stderr


def test_pips_mirror_reaches_uv(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("PIP_", "UV_"))]:
        monkeypatch.delenv(name)
    (tmp_path / "pip.conf").write_text(
        "[global]\nindex_url = https://a.example/simple\ntrusted-host =\n a.example\n b.example\n"
        "[install]\nindex-url = https://me:100%@b.example/simple\nno-index = yes\n"
    )
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    monkeypatch.setenv("PIP_FIND_LINKS", f"{tmp_path} {tmp_path}/missing")
    variables, options = uv_settings()
    assert variables["UV_INDEX_URL"] == "https://me:100%@b.example/simple"
    assert variables["UV_INSECURE_HOST"] == "a.example b.example"
    assert variables["UV_FIND_LINKS"] == str(tmp_path) and options == ["--no-index"]
    monkeypatch.setenv("UV_INDEX_URL", "mine")
    assert uv_settings()[0]["UV_INDEX_URL"] == "mine"


@pytest.mark.parametrize("obstacle", ["link", "stuck", "file"])
def test_events_go_past_what_is_in_their_way(obstacle, tmp_path, monkeypatch):
    folder, row = tmp_path / "tensorboard", {"seed": "0", "steps": "1", "cost": "2"}

    def write():
        events = Events(folder)
        events.write(row)
        events.close()

    if obstacle == "link":
        (tmp_path / "elsewhere").mkdir()
        folder.symlink_to(tmp_path / "elsewhere")
    elif obstacle == "file":
        folder.touch()
    else:
        monkeypatch.setattr(Path, "unlink", lambda _: tmp_path.rmdir())
    write()
    write()
    assert len(list(folder.glob("seed_0/*"))) == {"link": 1, "stuck": 2, "file": 0}[obstacle]


def test_a_cache_entry_cut_short_is_replaced(tmp_path):
    code = """from evo_jax.cli.process import keep_compiled_programs
keep_compiled_programs()
import jax
jax.jit(lambda x: x + 1)(1.0)"""
    variables = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    (entry,) = tmp_path.glob("*lambda*")
    entry.write_bytes(entry.read_bytes()[:40])
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    assert entry.stat().st_size > 400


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
