"""`calibrate`: a copy of a run, whose policy is chosen and judged for another target or plant."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from evo_jax.commands.judging import choose_and_judge
from evo_jax.commands.stages import reopened
from evo_jax.controllers.identity import digest
from evo_jax.errors import InputError, input_errors_as_run_errors, resumable
from evo_jax.files import write_atomically, write_json, writing
from evo_jax.jobs.job import INCIDENTAL, Job
from evo_jax.storage import checkpoints
from evo_jax.storage.folder import (
    CHECKPOINTS,
    CONFIG,
    SUMMARY,
    VERDICT,
    write_config,
)
from evo_jax.storage.records import copy_records
from evo_jax.storage.resumable import Resumable
from evo_jax.storage.stored import StoredRun
from evo_jax.training.devices import use_every_core

CALIBRATING = ".calibrating"  # Marks a folder that `calibrate` has not finished.


def _begin(out: Path, job: Job) -> None:
    """Mark `out` as unfinished. An earlier try's episodes are kept if it asked for the same."""
    settings = {k: v for k, v in job.settings().items() if k not in (*INCIDENTAL, "max_episodes")}
    request, marker = digest([settings, job.origin.calibrated_from]), out / CALIBRATING
    if not marker.exists() or marker.read_text() != request:
        shutil.rmtree(out / VERDICT, ignore_errors=True)
    write_atomically(marker, request)
    shutil.rmtree(out / CHECKPOINTS, ignore_errors=True)
    (out / SUMMARY).unlink(missing_ok=True)


def calibrate(run: StoredRun, job: Job, own_env: Any, out: Path) -> None:
    """Write to `out` a copy of `run` whose policy is chosen and judged for `job`.

    config.json is written last. Until then `out` is no run, and the same command goes on with it.
    """
    began = time.monotonic()
    folder = Resumable(out, CALIBRATING)
    if not (resuming := folder.has_begun and not (out / CONFIG).exists()):
        folder.check_vacant()
    use_every_core()  # Reading a policy starts JAX.
    if not run.trained_policies.has_dial:
        raise InputError(
            f"{run.folder} has one policy, and no range to choose from. Judge it with `eval "
            "--violation_target`, or train a range with --algo=target_ppo and --init_from."
        )
    if not run.summary:
        raise InputError(f"{run.folder} has not finished. Let it train, or --resume it.")
    epoch = run.checkpoint.epoch
    job = job.changed(total_steps=epoch * job.hyper.steps_per_epoch)
    with tempfile.TemporaryDirectory() as name:
        # Copied at once, since the source may be extended meanwhile and drop this checkpoint.
        with writing(copy := Path(name)):
            shutil.copytree(
                checkpoints.path_of(run.folder, epoch), checkpoints.path_of(copy, epoch)
            )
            copy_records(run.folder, copy, epoch)
        with (
            reopened(run, job, own_env) as arena,
            folder.locked(resuming),
            input_errors_as_run_errors(),
        ):
            with writing(out):
                _begin(out, job)
            with resumable("The finished episodes are kept. Repeat the command to go on."):
                judged = choose_and_judge(run, job, arena, out, as_trained=False)
            with writing(out):
                shutil.copytree(copy / CHECKPOINTS, out / CHECKPOINTS)
                copy_records(copy, out, epoch)
                seconds = {"calibration_seconds": time.monotonic() - began}
                write_json(out / SUMMARY, run.summary | judged | seconds)
                spec = run.spec.with_time_limit(arena.source.spec.max_episode_steps)
                write_config(out, job, arena.source.backend, spec)
                (out / CALIBRATING).unlink()
