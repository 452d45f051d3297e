"""Repeats metrics.csv to Weights & Biases. A failure there never stops training."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.errors import require
from evo_jax.files import read_json, write_json
from evo_jax.jobs.job import Job
from evo_jax.logs import log

_RECORD = "wandb.json"
_WAIT_SECONDS = 30.0


def check_tracker(job: Job) -> None:
    """Refuse a job that asks for tracking where the client is not installed."""
    if job.wandb_project:
        require("wandb", "wandb")


class Tracker:
    """A run for each seed, in one group. The folder keeps their ids for resuming.

    W&B drops a row whose own step does not rise, but a resumed run may train epochs again. So each
    session logs in a range of those steps above all earlier ones, and charts use our `steps`.
    """

    def __init__(self, job: Job, folder: Path) -> None:
        self._runs: dict[int, Any] = {}
        self._offset = 0  # W&B's step, less ours.
        self._working = job.wandb_project is not None
        if self._working:
            with self._guarded():
                self._open(job, folder)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._working = False
            log.warning("Weights & Biases failed (%s). Training goes on without it.", error)

    def _open(self, job: Job, folder: Path) -> None:
        wandb, record = require("wandb", "wandb"), folder / _RECORD
        if not record.exists():
            write_json(record, {"id": uuid.uuid4().hex[:8], "reserved": 0})
        kept = read_json(record)
        steps = job.epochs * job.hyper.steps_per_epoch
        self._offset = kept.get("reserved", steps)  # An older record has only the id.
        write_json(record, kept | {"reserved": self._offset + steps})
        stem, name = str(kept["id"]), folder.absolute().name
        for seed in job.seeds:
            self._runs[seed] = wandb.init(
                project=job.wandb_project,
                group=f"{name[:100]}-{stem}",
                id=f"{stem}-{seed}",
                name=f"{name} seed {seed}",
                config=job.settings() | {"seed": seed},
                dir=folder,
                resume="allow",
                reinit="create_new",
                settings=wandb.Settings(
                    console="off",
                    silent=True,
                    init_timeout=_WAIT_SECONDS,
                    login_timeout=_WAIT_SECONDS,
                    finish_timeout=_WAIT_SECONDS,
                ),
            )
            self._runs[seed].define_metric("*", step_metric="steps")

    def write(self, rows: list[dict[str, Any]]) -> None:
        """Log an epoch's rows of metrics.csv."""
        with self._guarded():
            for row in rows if self._working else []:
                values = {k: float(v) for k, v in row.items() if v is not None and not np.isnan(v)}
                self._runs[row["seed"]].log(values, step=self._offset + row["steps"], commit=True)

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        """Finish each run, as failed if training raised."""
        for run in self._runs.values():
            with self._guarded():
                run.finish(exit_code=int(failure is not None))
