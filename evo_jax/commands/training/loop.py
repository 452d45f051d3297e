"""The host's side of training: launch epochs, record them, and save checkpoints between them."""

import contextlib
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evo_jax.commands.training.interrupts import deferred_signals
from evo_jax.commands.training.progress import Progress
from evo_jax.commands.training.tracker import Tracker
from evo_jax.envs.source import Source
from evo_jax.errors import Interrupted, RunError, resumable
from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.machine import cores
from evo_jax.storage import checkpoints
from evo_jax.storage.checkpoints import Checkpoint
from evo_jax.storage.folder import finished_epoch, saved_epochs, write_config
from evo_jax.storage.records import Recorder
from evo_jax.tasks.catalog import BACKENDS, TASKS
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import Results, TrainState, without_buffers
from evo_jax.training.learners import learner_shapes
from evo_jax.training.trainer import Trainer

# Is given an epoch's rows of metrics.csv as a DataFrame. A true result ends the training.
Callback = Callable[[Any], Any]

_LARGE_STATE_BYTES = 1e7
_HOPELESS = 10  # A run fails once it has had this many epochs, and skipped all their updates.
_NO_TIME = {"compile_seconds": 0.0, "train_seconds": 0.0, "wall_seconds": 0.0}


def _restarted(trainer: Trainer, job: Job, epoch: int) -> TrainState:
    """A first state whose episodes are new, and not the run's first again."""
    seeds = np.array(job.seeds) ^ (epoch * 1_000_003 % 2**31)
    return trainer.placement.get(trainer.start(seeds))


def _first_state(trainer: Trainer, job: Job, saved: Checkpoint | None, on_host: bool) -> TrainState:
    if saved is None:
        return trainer.start(np.array(job.seeds))
    fresh = _restarted(trainer, job, saved.epoch)
    # A checkpoint of another run, or of a learner that has since been reworked, fits only in part.
    if not saved.epoch or saved.policy_kind != fresh.learner.policy.kind:
        return trainer.placement.put(saved.overlay(fresh))
    state = saved.fill(fresh)
    # A host's simulators are not saved.
    return trainer.placement.put(state._replace(actors=fresh.actors) if on_host else state)


def _prepare_verdict(job: Job, source: Source) -> None:
    """Compile the verdict's programs now, since compiling the epoch does not fill a second core."""
    if job.violation_target and cores() > 1:
        from evo_jax.episodes.arena import compile_ahead

        compile_ahead(source, learner_shapes(job, source.spec).policy, job.watch or ())


def _describe(job: Job) -> str:
    notes = ["mirror"] if job.hyper.symmetry else []
    if job.hyper.action_repeat > 1:
        notes.append(f"action repeat {job.hyper.action_repeat}")
    return f"{job.algo} ({', '.join(notes)})" if notes else job.algo


class _Reporter:
    """Sends each epoch's results to the records, the progress bar and the log."""

    def __init__(
        self, job: Job, recorder: Recorder, progress: Progress, tracker: Tracker, trainer: Trainer
    ) -> None:
        self._job, self._tracker = job, tracker
        self._recorder, self._progress, self._trainer = recorder, progress, trainer
        self._warned: set[tuple[int, str]] = set()

    def __call__(self, epoch: int, results: Results) -> list[dict[str, Any]]:
        results = self._trainer.fetch(results)
        rows = self._recorder.record(epoch, results.episodes, results.metrics)
        self._progress.update(rows)
        self._tracker.write(rows)
        for row, leaf in zip(rows, results.broken_leaf, strict=True):
            if row["skipped_updates"]:
                cause = f"its update made {self._field(leaf)} NaN or infinite"
                if epoch >= min(_HOPELESS, self._job.epochs) and not self._recorder.has_updated:
                    raise RunError(
                        f"every update was skipped, so nothing was learned. In seed {row['seed']}, "
                        f"{cause}. Mend the algorithm, or undo any extreme setting."
                    )
                self._warn(row, "skipped_updates", f"{cause}, so it keeps its last good state")
            if row["diverged_steps"]:
                trouble = "a simulation blew up, which ends its episode as a violation"
                self._warn(row, "diverged_steps", trouble)
        return rows

    def _field(self, leaf: int) -> str:
        state = without_buffers(learner_shapes(self._job, self._trainer.env.spec))
        return "state" + jax.tree_util.keystr(jax.tree.leaves_with_path(state)[leaf][0])

    def _warn(self, row: dict[str, Any], name: str, trouble: str) -> None:
        if (row["seed"], name) not in self._warned:
            self._warned.add((row["seed"], name))
            where = f"Seed {row['seed']}, epoch {row['epoch']}"
            log.warning("%s: %s. metrics.csv counts %s.", where, trouble, name)


class _Fallback:
    """A copy of the state after a recent epoch, to be saved if the simulator fails in a later one.

    An epoch overwrites the state that it starts from. Every epoch's is copied, unless a large
    replay buffer would make that take over a fiftieth of the time.
    """

    def __init__(self, placement: Placement) -> None:
        self.epoch, self._placement, self._next_copy = 0, placement, 0.0
        self.state: TrainState | None = None

    def offer(self, epoch: int, state: TrainState) -> None:
        if (began := time.monotonic()) >= self._next_copy:
            self.epoch, self.state = epoch, self._placement.get(state)
            is_large = sum(leaf.nbytes for leaf in jax.tree.leaves(self.state)) > _LARGE_STATE_BYTES
            self._next_copy = began + is_large * 50 * (time.monotonic() - began)


def _asks_to_stop(callback: Callback, rows: list[dict[str, Any]]) -> bool:
    import pandas as pd  # It would delay the first epoch of every other run.

    counts = dict.fromkeys(("seed", "epoch", "steps", "episodes"), int)
    return bool(callback(pd.DataFrame(rows).astype(float).astype(counts)))


def run_epochs(
    job: Job,
    folder: Path,
    source: Source,
    placement: Placement,
    saved: Checkpoint | None,
    began: float,
    callback: Callback | None,
) -> tuple[Job, dict[str, float]]:
    """Train from `saved` to the job's end, or until `callback` ends it.

    Returns the job with the steps that it then has, and the seconds spent in all sessions.
    """
    epoch, before = (saved.epoch, saved.seconds) if saved else (0, _NO_TIME)
    on_host, finished = source.on_host, finished_epoch(folder, job)
    with contextlib.ExitStack() as stack:
        recorder = stack.enter_context(contextlib.closing(Recorder(folder, job, epoch)))
        checkpoints.discard_after(folder, epoch)
        log.info(
            "%s %s on %s: seeds %s, %s steps each.\n"
            "Back end: %s (%s), %d %s device(s). Compiling...",
            f"Resuming at epoch {epoch}," if epoch else "Training",
            _describe(job),
            job.env,
            ",".join(map(str, job.seeds)),
            f"{job.epochs * job.hyper.steps_per_epoch:,}",
            source.backend,
            BACKENDS[source.backend] if job.env in TASKS else "your own environment",
            len(placement.devices),
            placement.devices[0].platform,
        )
        env = stack.enter_context(source.batched(len(job.seeds) * job.hyper.num_envs))
        compiling = time.monotonic()
        trainer = Trainer(job, env, placement, lambda: _prepare_verdict(job, source))
        compile_seconds = before["compile_seconds"] + time.monotonic() - compiling
        state = _first_state(trainer, job, saved, on_host)

        tracker = stack.enter_context(Tracker(job, folder))
        progress = stack.enter_context(contextlib.closing(Progress(job, epoch)))
        report = _Reporter(job, recorder, progress, tracker, trainer)
        signals = stack.enter_context(deferred_signals())
        started = last_saved = time.monotonic()
        unreported: list[tuple[int, Any]] = []
        fallback, again = (
            _Fallback(placement),
            f"evo-jax train --resume --out={shlex.quote(str(folder))}",
        )

        def save(epoch: int, state: TrainState) -> dict[str, float]:
            seconds = {
                "compile_seconds": compile_seconds,
                "train_seconds": before["train_seconds"] + time.monotonic() - started,
                "wall_seconds": before["wall_seconds"] + time.monotonic() - began,
            }
            recorder.sync()
            checkpoints.save(folder, epoch, seconds, state)
            checkpoints.prune(folder, finished)
            return seconds

        while True:
            state, results = trainer.epoch(state, epoch)
            epoch += 1
            unreported.append((epoch, results))
            due = time.monotonic() - last_saved >= job.checkpoint_seconds
            if on_host:
                try:
                    trainer.fetch(results)
                except RunError:
                    if fallback.state and fallback.epoch > max(saved_epochs(folder), default=0):
                        save(fallback.epoch, fallback.state)
                    with resumable(f"The finished epochs are saved. To go on: {again}"):
                        raise
                fallback.offer(epoch, state)
            # A device works on the newest epoch while the host writes down the one before.
            while len(unreported) > (0 if on_host or callback else 1):
                rows = report(*unreported.pop(0))
            try:
                if callback and _asks_to_stop(callback, rows):
                    job = job.changed(total_steps=epoch * job.hyper.steps_per_epoch)
                    write_config(folder, job, source.backend, source.spec)
            except Exception:
                save(epoch, placement.get(state))
                raise
            if not (due or signals or epoch == job.epochs):
                continue
            while unreported:
                report(*unreported.pop(0))
            seconds, last_saved = save(epoch, placement.get(state)), time.monotonic()
            if signals:
                raise Interrupted(f"Saved at epoch {epoch}. To go on: {again}", signals[0])
            if epoch == job.epochs:
                return job, seconds
