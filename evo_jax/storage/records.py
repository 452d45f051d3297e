"""What a run writes each epoch: metrics.csv, episodes.csv and TensorBoard events."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms.common.batch import Metrics
from evo_jax.errors import InputError
from evo_jax.files import open_text, sync, write_atomically, writing
from evo_jax.jobs.job import Job
from evo_jax.storage.events import Events
from evo_jax.training.epoch import EpisodeTotals

METRICS, EPISODES, _EVENTS = "metrics.csv", "episodes.csv", "tensorboard"
_EPISODE_HEADER = "seed,epoch,steps,return,cost,length,diverged"


def whole_lines(path: Path) -> Iterator[str]:
    """A table's lines, without a last one that a kill or a full disk cut short."""
    if path.exists():
        with open_text(path) as text:
            yield from (line[:-1] for line in text if line.endswith("\n"))


def _cell(value: Any) -> str:
    if isinstance(value, int):
        return str(value)
    return "" if value is None or np.isnan(value) else f"{float(value):.8g}"


def _lines_up_to(path: Path, epoch: int) -> Iterator[str]:
    """A table's header, and its rows up to `epoch`."""
    lines = whole_lines(path) if epoch else iter(())
    yield from itertools.islice(lines, 1)
    try:
        yield from (line for line in lines if int(line.split(",", 2)[1]) <= epoch)
    except (ValueError, IndexError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None


def check_records(folder: Path, job: Job, epoch: int) -> None:
    """Refuse tables that cannot be continued from `epoch`."""
    rows, _ = (sum(1 for _ in _lines_up_to(folder / name, epoch)) for name in (METRICS, EPISODES))
    if max(rows - 1, 0) != epoch * len(job.seeds):
        raise InputError(
            f"{folder / METRICS} has {max(rows - 1, 0)} rows where the checkpoint expects "
            f"{epoch * len(job.seeds)}. Restore the file from a copy."
        )


def copy_records(source: Path, folder: Path, epoch: int) -> None:
    """Write the tables of the run in `source`, up to `epoch`, into `folder`."""
    for name in (METRICS, EPISODES):
        write_atomically(
            folder / name, (f"{line}\n" for line in _lines_up_to(source / name, epoch))
        )


class Recorder:
    """Appends to a run's tables. Opening it cuts them back to `epoch`, so no row is doubled."""

    def __init__(self, folder: Path, job: Job, epoch: int) -> None:
        self._folder, self._job = folder, job
        metrics = list(_lines_up_to(folder / METRICS, epoch))
        write_atomically(folder / METRICS, "".join(f"{line}\n" for line in metrics))
        episodes = _lines_up_to(folder / EPISODES, epoch)
        # Format 1 did not record which episodes blew up.
        padding = "" if "diverged" in next(episodes, "") else ",0"
        header = _EPISODE_HEADER + "".join(f",cost/{name}" for name in job.limits or ()) + "\n"
        rows = (f"{line}{padding}\n" for line in episodes)
        write_atomically(folder / EPISODES, itertools.chain([header], rows))
        self._columns = metrics[0].split(",") if metrics else None

        self._events = Events(folder / _EVENTS)
        self.has_updated = False  # Whether any seed has had an update that was not skipped.
        for row in csv.DictReader(metrics):
            self._write_event(row)

    def _write_event(self, row: dict[str, str]) -> None:
        self.has_updated |= row.get("skipped_updates") != "1"
        self._events.write(row)

    def record(self, epoch: int, episodes: EpisodeTotals, metrics: Metrics) -> list[dict[str, Any]]:
        """Append an epoch, and return its rows."""
        hyper, rows, episode_lines = self._job.hyper, [], []
        for index, seed in enumerate(self._job.seeds):
            times, _ = ended = np.nonzero(episodes.finished[index])
            own = jax.tree.map(lambda x, where=(index, *ended): x[where], episodes)
            outcomes = own.measures(self._job, hyper.cost_limit)
            stride = hyper.num_envs * hyper.action_repeat
            steps = (epoch - 1) * hyper.steps_per_epoch + (times + 1) * stride
            columns = [steps, *own[1:4], own.diverged.astype(int)]
            columns += [outcomes[f"cost/{name}"] for name in self._job.limits or ()]
            for values in zip(*columns, strict=True):
                episode_lines.append(f"{seed},{epoch},{','.join(map(str, values))}\n")
            rows.append(
                {"seed": seed, "epoch": epoch, "steps": epoch * hyper.steps_per_epoch}
                | {"episodes": len(times)}
                | {k: v.mean(dtype=float) if len(v) else None for k, v in outcomes.items()}
                | {name: values[index] for name, values in metrics.items()}
            )

        header = "" if self._columns else ",".join(rows[0]) + "\n"
        self._columns = self._columns or list(rows[0])
        cells = [{name: _cell(row.get(name)) for name in self._columns} for row in rows]
        lines = [header, *(",".join(row.values()) + "\n" for row in cells)]
        with writing(self._folder):
            for name, new in ((METRICS, lines), (EPISODES, episode_lines)):
                with (self._folder / name).open("a", encoding="utf-8") as table:
                    table.writelines(new)
            for row in cells:
                self._write_event(row)
        return rows

    def sync(self) -> None:
        """Put the rows on disk, ahead of a checkpoint that counts on them."""
        with writing(self._folder):
            sync(self._folder / METRICS)
            sync(self._folder / EPISODES)

    def close(self) -> None:
        self._events.close()
