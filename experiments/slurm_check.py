"""Runs a sweep through a real one-node Slurm, which it starts on loopback and stops again.

Usage, as root: python -m experiments.slurm_check
It needs the `slurm` extra, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
It checks a run that fails, the same command repeated while jobs are queued, and a requeued job.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import evo_jax

_CONFIG = """
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
ReturnToService=2
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=1
PartitionName=main Nodes=ALL Default=YES State=UP
"""
_SWEEP = """
[settings]
algo = "ppo"
total_steps = 3e6
checkpoint_seconds = 1
cost_limit = 15

[grid]
env = ["experiments.small.tuned:Quota", "no_such_module:make"]

[slurm]
cpus_per_task = 1
"""


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def _expect(what: str, holds: Callable[[], object], seconds: float = 0) -> None:
    """Wait up to `seconds` until `holds()`, and end the check if it never does."""
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: {what}")
        time.sleep(0.2)
    print(f"ok: {what}", flush=True)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def _running(*command: str | Path) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def _slurm(folder: Path) -> Iterator[None]:
    """A cluster whose key, configuration and state are all in `folder`."""
    ports, host = (_free_port(), _free_port()), socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(_CONFIG.format(host=host, ports=ports, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as stack:
        munge = "munged", "--foreground", f"--socket={folder}/munge.socket", *files
        stack.enter_context(_running(*munge))
        _expect("munge answers", (folder / "munge.socket").exists, 10)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(_running(daemon, "-D"))
        stack.callback(_output, "scancel", "--partition=main")
        _expect("the node is idle", lambda: _output("sinfo", "-h", "-o%t") == "idle", 60)
        listening = {line.split()[3] for line in _output("ss", "-Hltn").splitlines()}
        ours = {address for address in listening if int(address.split(":")[-1]) in ports}
        _expect("Slurm is on loopback alone", lambda: ours == {f"127.0.0.1:{p}" for p in ports})
        yield


def _jobs() -> list[str]:
    """Every job that was submitted, whether or not it has ended."""
    return sorted(_output("squeue", "-h", "--array", "--states=all", "-o%i").split())


def _state(job: str) -> str:
    return _output("squeue", "-h", "--states=all", f"--jobs={job}", "-o%T")


def check(folder: Path) -> None:
    (folder / "sweep.toml").write_text(_SWEEP)
    sweep = sys.executable, "-m", "evo_jax", "sweep", folder / "sweep.toml", "--slurm"
    out = f"--out={folder}/runs"
    _output("scontrol", "update", "PartitionName=main", "State=DOWN")  # Jobs wait in the queue.
    with _running(*sweep, out) as first:
        _expect("both runs are queued", (folder / "runs/slurm/jobs.json").exists, 60)
        first.send_signal(signal.SIGINT)
        first.wait()
    good, bad = _jobs()
    with _running(*sweep, out) as second:
        time.sleep(10)
        _output("scontrol", "update", "PartitionName=main", "State=UP")
        _expect("a run has a checkpoint", lambda: any(folder.glob("runs/*/checkpoints/*")), 300)
        time.sleep(2)
        _output("scancel", "--signal=USR2", good)  # What Slurm sends before a job's time limit.
        _expect("its job is requeued", lambda: _state(good) == "PENDING", 120)
        _output("scontrol", "update", f"JobId={good}", "StartTime=now")
        statuses = second.communicate(timeout=900)[0].split()[1::2]
    _expect("the repeated command submitted nothing", lambda: _jobs() == [good, bad])
    _expect("it lists both outcomes", lambda: statuses == ["done", "failed"])
    _expect("it exits with status 1", lambda: second.returncode == 1)
    _expect("Slurm agrees", lambda: (_state(good), _state(bad)) == ("COMPLETED", "FAILED"))
    log = (folder / f"runs/slurm/{good}_0_log.err").read_text()
    _expect("the requeued job resumed", lambda: "Resuming at epoch" in log)
    epochs = evo_jax.load(next(folder.glob("runs/*Quota"))).metrics["epoch"].tolist()
    _expect("it has each epoch once", lambda: epochs == list(range(1, len(epochs) + 1)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)  # Munge wants its socket to be reachable by everyone.
        with _slurm(Path(scratch)):
            check(Path(scratch))
