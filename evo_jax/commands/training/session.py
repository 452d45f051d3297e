"""One session of training, from a checked plan to a finished folder."""

import contextlib
import dataclasses
import shutil
from pathlib import Path
from typing import Any

from evo_jax.commands.training.choices import (
    fitted_to,
    warn_before_training,
)
from evo_jax.commands.training.loop import Callback, run_epochs
from evo_jax.commands.training.plans import TrainingPlan, default_folder
from evo_jax.commands.training.tracker import check_tracker
from evo_jax.commands.unchanged import changed_since_verdict
from evo_jax.envs.controller import Wandering
from evo_jax.envs.source import Source, check_offset
from evo_jax.errors import InputError, input_errors_as_run_errors
from evo_jax.files import read_json, write_json, writing
from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.storage import checkpoints
from evo_jax.storage.checkpoints import Checkpoint
from evo_jax.storage.folder import (
    CONFIG,
    SUMMARY,
    check_spec,
    finished_epoch,
    read_config,
    saved_epochs,
    stored_spec,
    write_config,
)
from evo_jax.storage.records import Recorder, check_records, copy_records
from evo_jax.storage.resumable import Resumable
from evo_jax.tasks.opening import for_training, open_source
from evo_jax.training.devices import Placement, use_every_core
from evo_jax.training.learners import check_algorithm
from evo_jax.training.memory import check_memory

_USUAL_COPIES = 32  # For each seed, where the number is not yet chosen.


def _has_other_budget(folder: Path, job: Job) -> bool:
    """Whether the job gives the verdict of the finished run in `folder` another budget."""
    verdict = read_json(folder / SUMMARY).get("verdict") or {}
    return job.max_episodes not in (None, verdict.get("max_episodes"))


def _is_finished(folder: Path, job: Job) -> bool:
    """Whether nothing is left to do. A lost last checkpoint is trained again from another."""
    if not finished_epoch(folder, job) == job.epochs == read_config(folder).job.epochs:
        return False
    if checkpoints.is_sound(folder, job.epochs):
        return not _has_other_budget(folder, job)
    if any(checkpoints.is_sound(folder, epoch) for epoch in saved_epochs(folder)):
        return False
    if _has_other_budget(folder, job):
        raise InputError(f"{folder} has no sound checkpoint to judge. Restore one from a copy.")
    return True


def _with_earlier_offset(source: Source, earlier: Path) -> Source:
    """`source`, with the observations' offset of the run in `earlier`, whose policy goes on."""
    offset = tuple(read_config(earlier).spec.get("observation_offset", ()))
    if offset and len(offset) != source.spec.observation_size:
        return source  # It is refused for its sizes.
    check_offset(offset, source)
    return dataclasses.replace(
        source, spec=dataclasses.replace(source.spec, observation_offset=offset)
    )


def _with_controller(job: Job, earlier: Path | None, source: Source) -> Source:
    if job.controller is None:
        return source
    from evo_jax.commands.controllers import ready_to_correct  # pandas would delay other runs.

    return ready_to_correct(job, source, earlier)


def _check_cluster(job: Job, source: Source) -> None:
    """Refuse a Ray cluster now that could not play the verdict's episodes after training."""
    from evo_jax.episodes.arena import Arena

    with contextlib.closing(Arena(source, 1, job.worker_timeout, ray=job.ray)) as arena:
        if source.has_own_state or source.controller:
            arena.prepare(source.controller.mean_action if source.controller else Wandering(1))


def _check_network(folder: Path) -> None:
    """Refuse to go on with a user's network that has changed. Reading the policy checks that."""
    from evo_jax.storage.stored import StoredRun

    StoredRun(folder, with_summary=False).trained_policy(None)


def _set_aside(folder: Path, epoch: int) -> None:
    """Keep an extension that is being given up, as a run of its own inside `folder`."""
    aside = folder / f"set_aside_at_epoch_{epoch}"
    with writing(aside):
        kept = checkpoints.path_of(aside, epoch)
        shutil.copytree(checkpoints.path_of(folder, epoch), kept, dirs_exist_ok=True)
    job, backend, spec = read_config(folder)
    write_config(aside, job, backend, stored_spec(folder, spec))
    copy_records(folder, aside, epoch)
    log.info("The run had gone beyond --total_steps. That part is kept in %s.", aside)


def _train_and_summarize(
    job: Job,
    folder: Path,
    source: Source,
    placement: Placement,
    saved: Checkpoint | None,
    began: float,
    callback: Callback | None,
) -> None:
    """Any earlier summary, and the checkpoint that it describes, stay until a new one stands."""
    if (newest := max(saved_epochs(folder), default=0)) > job.epochs:
        _set_aside(folder, newest)
    write_config(folder, job, source.backend, source.spec)
    if saved and saved.epoch == job.epochs:
        with contextlib.closing(Recorder(folder, job, saved.epoch)):
            checkpoints.discard_after(folder, saved.epoch)
        if finished_epoch(folder, job) == job.epochs:
            if _has_other_budget(folder, job):
                from evo_jax.commands.training.summary import with_verdict_continued

                write_json(folder / SUMMARY, with_verdict_continued(folder, job, source))
            return
        seconds = saved.seconds
    else:
        if (saved.epoch if saved else 0) < (finished_epoch(folder, job) or 0):
            (folder / SUMMARY).unlink()  # The checkpoint that it describes is damaged or gone.
        job, seconds = run_epochs(job, folder, source, placement, saved, began, callback)

    # Imported here, since pandas and SciPy would delay the first epoch.
    from evo_jax.commands.training.summary import summarize

    write_json(folder / SUMMARY, summarize(folder, job, source, seconds))
    checkpoints.prune(folder, job.epochs)


def train(plan: TrainingPlan, own_env: Any, began: float, callback: Callback | None = None) -> Path:
    """Carry out `plan`, and return the run's folder.

    Everything that can be refused is checked before anything is written.
    `own_env` is the user's environment, if it was given as an object. `began` is when the user
    asked, on the monotonic clock.
    """
    job, folder, resuming, choices = plan
    if folder and resuming and _is_finished(folder, job):
        if file := changed_since_verdict(folder):
            raise InputError(
                f"{file} has changed since {folder} got its verdict, which no longer holds. Judge "
                "it again with `eval --violation_target` or `calibrate`."
            )
        if job.controller and not job.controller.startswith("<"):
            from evo_jax.commands.controllers import corrected_by

            corrected_by(job, None, folder)  # It refuses a controller that has changed.
        return folder
    check_tracker(job)
    use_every_core(len(job.seeds))
    seeds, saved = len(job.seeds), None
    copies = seeds * (job.hyper.num_envs or _USUAL_COPIES)
    here = Path.cwd()  # A simulator may change the working folder.
    earlier = folder if resuming else Path(job.init_from) if job.init_from else None
    earlier_spec: Any = read_config(earlier).spec if earlier else {"masked": True}
    use: Any = {"explores": not job.controller, "info_masks": bool(earlier_spec.get("masked"))}
    use |= {"copies": 1} if job.controller else {}
    steps = seeds * job.total_steps
    with (
        open_source(job, copies, own_env, steps, **use) as opened,
        for_training(_with_controller(job, earlier, opened), job, seeds, copies, steps) as source,
    ):
        source = _with_earlier_offset(source, earlier) if earlier else source
        hidden = tuple(earlier_spec.get("critic_only", ())) if earlier else None
        job, source = fitted_to(source, job, choices, hidden)
        job = job.with_origin(controller_identity=source.controller_identity)
        folder = folder or default_folder(job, here)
        divisible = job.hyper.num_envs if job.hyper.can_share_devices() else 1
        placement = Placement.choose(seeds, source.on_host, divisible)
        check_algorithm(job, source.spec)
        if job.init_from and not (resuming and saved_epochs(folder)):
            from evo_jax.commands.training.inheritance import inheritance

            saved = inheritance(job, source.spec)
        check_memory(job, source, placement)
        if job.ray:
            _check_cluster(job, source)
        if source.simulator is not None:
            source.simulator.allocate(seeds * job.hyper.num_envs)
        warn_before_training(job, source)
        with Resumable(folder, CONFIG).locked(resuming):
            if resuming:
                check_spec(folder, source.spec)
                if job.hyper.network and saved_epochs(folder):
                    _check_network(folder)
                saved = checkpoints.load(folder, job.epochs) or saved
                check_records(folder, job, saved.epoch if saved else 0)
            with input_errors_as_run_errors():
                _train_and_summarize(job, folder, source, placement, saved, began, callback)
    return folder
