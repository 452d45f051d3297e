"""Trains a sweep's unfinished runs, each by `evo-jax train --resume` in a separate process."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from evo_jax.commands.sweeps.grid import Cell, Sweep
from evo_jax.errors import InputError, RunError, require
from evo_jax.files import read_json, take_lock, write_json, writing
from evo_jax.logs import log
from evo_jax.settings.values import spelt

_SLURM_DEFAULTS = {"time": 240, "cpus_per_task": 2}
_REQUEUES, _POLL_SECONDS, _OUTAGE_SECONDS = 20, 10, 600
_FAILURE_MARK = "error: "


def command(cell: Cell) -> list[str]:
    """Return the command line that starts or resumes the run `cell`."""
    settings = {"total_steps": cell.job.total_steps} | cell.settings
    # With the algorithm named, the `--resume` command is complete enough to start a new run too.
    if "init_from" not in settings:
        settings.setdefault("algo", "auto")
    flags = [f"--{name}={spelt(value)}" for name, value in settings.items()]
    out = f"--out={cell.folder.absolute()}"
    return [sys.executable, "-m", "evo_jax", "train", *flags, out, "--resume"]


def _run_here(arguments: list[str]) -> str | None:
    """Run a command with its output on standard error. Return why it failed, or None."""
    reason = None
    options: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen(arguments, **options) as process:
        assert process.stdout is not None
        try:
            for line in process.stdout:
                sys.stderr.write(line)
                if line.startswith(_FAILURE_MARK):
                    reason = line.removeprefix(_FAILURE_MARK).strip()
        except BaseException:
            process.terminate()  # It saves a checkpoint, and stops.
            process.communicate()
            raise
    if process.returncode < 0:
        return f"ended by a signal ({signal.strsignal(-process.returncode)})"
    return (reason or f"exit status {process.returncode}") if process.returncode else None


class _SlurmTask:
    """The function that a Slurm job runs, with submitit's hook for requeueing it."""

    def __call__(self, arguments: list[str]) -> None:
        """Run the command. Raise if it fails, so that submitit marks the job as failed."""
        if reason := _run_here(arguments):
            raise RunError(reason)

    def checkpoint(self, arguments: list[str]) -> Any:
        """Submitit calls this on pre-emption and at the time limit, to requeue the job."""
        return require("submitit", "slurm").helpers.DelayedSubmission(self, arguments)


def _is_queued(job_id: str) -> bool:
    """Return whether a job is pending or running, and wait out a short outage of Slurm.

    Submitit's wait is not used, since it needs Slurm's accounting and ends when a job is requeued.
    """
    command = ["squeue", "--noheader", f"--jobs={job_id}"]
    for _ in range(_OUTAGE_SECONDS // _POLL_SECONDS):
        answer = subprocess.run(command, capture_output=True, text=True, check=False)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            return bool(answer.stdout.strip())
        time.sleep(_POLL_SECONDS)
    raise RunError(
        f"squeue keeps failing: {answer.stderr.strip()}. Any jobs go on. Repeat the command later."
    )


def _submit(sweep: Sweep, cells: list[Cell], logs: Path) -> dict[str, str]:
    """Submit the runs that are not in Slurm's queue yet, and return the job ids by run name."""
    submitit, record = require("submitit", "slurm"), logs / "jobs.json"
    jobs = read_json(record) if record.exists() else {}
    new = [cell for cell in cells if not (cell.name in jobs and _is_queued(jobs[cell.name]))]
    if len(new) < len(cells):
        log.info("%d runs are in Slurm's queue already.", len(cells) - len(new))
    if new:
        executor = submitit.SlurmExecutor(logs, max_num_timeout=_REQUEUES)
        options = _SLURM_DEFAULTS | sweep.slurm
        # From Slurm 22.05 until 23.11, srun does not inherit this from the job, and may bind the
        # run to one core.
        srun_args = [f"--cpus-per-task={options['cpus_per_task']}"]
        executor.update_parameters(job_name="evo-jax", srun_args=srun_args, **options)
        try:
            submitted = executor.map_array(_SlurmTask(), [command(cell) for cell in new])
        except submitit.core.utils.FailedJobError as error:
            raise RunError(f"Slurm refused the jobs: {error}") from None
        jobs |= {cell.name: job.job_id for cell, job in zip(new, submitted, strict=True)}
        write_json(record, jobs)
        log.info("Submitted %d jobs, with logs in %s.", len(new), logs)
    return jobs


def _on_slurm(sweep: Sweep, cells: list[Cell]) -> list[str | None]:
    """Submit `cells` and wait for their jobs. Return each one's reason for failing, or None."""
    if not shutil.which("sbatch"):
        raise InputError("--slurm needs Slurm's sbatch, which is not here. Drop it to run locally.")
    require("submitit", "slurm")
    logs = sweep.folder / "slurm"
    with writing(logs):
        logs.mkdir(parents=True, exist_ok=True)
        lock = (logs / ".lock").open("w")
    with lock:
        take_lock(lock, wait=True)
        jobs = _submit(sweep, cells, logs)
    log.info("The jobs go on if you stop waiting.")
    for cell in cells:
        while _is_queued(jobs[cell.name]):
            time.sleep(_POLL_SECONDS)
    # The outcome is read from the run's folder, which avoids loading submitit's pickled result.
    failure = "its Slurm job ended first; see {}/{}_0_log.err"
    return [None if c.status == "done" else failure.format(logs, jobs[c.name]) for c in cells]


def _run_sequentially(cells: list[Cell]) -> list[str | None]:
    """Train `cells` here, one at a time. Return each one's reason for failing, or None."""

    def stop(*_: Any) -> None:
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        reasons = []
        for number, cell in enumerate(cells, 1):
            log.info("Run %d of %d: %s", number, len(cells), cell.name)
            reasons.append(_run_here(command(cell)))
        return reasons
    finally:
        signal.signal(signal.SIGTERM, previous)


def run_all(sweep: Sweep, on_slurm: bool) -> dict[str, str]:
    """Train the unfinished runs of `sweep`, here or on Slurm, and continue past any failures.

    Returns the reason for each failure, by the name of the run.
    """
    cells = [cell for cell in sweep.runs if cell.status != "done"]
    log.info("%d of %d runs are done already.", len(sweep.runs) - len(cells), len(sweep.runs))
    reasons = _on_slurm(sweep, cells) if on_slurm and cells else _run_sequentially(cells)
    return {cell.name: reason for cell, reason in zip(cells, reasons, strict=True) if reason}


def raise_failures(failures: dict[str, str], sweep: Sweep) -> None:
    """Raise a `RunError` that lists the `failures` of `run_all`, if there are any."""
    if failures:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in failures.items())
        raise RunError(f"{len(failures)} of {len(sweep.runs)} runs failed:{reasons}")
