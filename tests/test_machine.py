"""Clusters, containers and other people's machines."""

import errno
import fcntl
import os

import pytest
from toys import TINY, flags

from evo_jax import machine
from evo_jax.storage.resumable import Resumable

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
    with Resumable(tmp_path, "config.json").locked(resuming=False):
        assert "warning: The file system cannot lock" in capsys.readouterr().err
