"""Reads a sweep file into runs, all checked before any starts."""

import hashlib
import itertools
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evo_jax.algorithms.registry import algorithm_name, leaves_the_choice
from evo_jax.commands.training.plans import new_job, plan
from evo_jax.errors import InputError, unknown
from evo_jax.files import read_text
from evo_jax.importing import note_given
from evo_jax.jobs.job import INCIDENTAL, JOB_SETTINGS, Job
from evo_jax.jobs.resolution import declarations, parse
from evo_jax.settings.values import spelt
from evo_jax.storage.folder import CONFIG, finished_epoch, read_config
from evo_jax.storage.migrations import EARLIER_SWEEP_STEM
from evo_jax.storage.resumable import Resumable

_SLURM_OPTIONS = {
    "partition": str,
    "account": str,
    "qos": str,
    "constraint": str,
    "mem": str,
    "time": int,
    "cpus_per_task": int,
    "gpus_per_node": int,
    "array_parallelism": int,
    "setup": list,
}
# Not part of a folder's name, so that raising the steps extends the same runs.
_UNNAMED = ("algo", "env", "total_steps", *INCIDENTAL)
_LONGEST_NAME = 255  # In bytes, on the usual file systems.


class Cell(NamedTuple):
    """One run of a sweep."""

    folder: Path
    settings: dict[str, Any]
    job: Job

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def status(self) -> str:
        """One of new, unfinished and done."""
        if Resumable(self.folder, CONFIG).is_vacant:
            return "new"
        stored = read_config(self.folder).job
        finished = (finished_epoch(self.folder, stored) or 0) * stored.hyper.steps_per_epoch
        return "done" if finished >= self.job.total_steps else "unfinished"


class Sweep(NamedTuple):
    folder: Path
    runs: list[Cell]
    slurm: dict[str, Any]


def _table(content: Any, name: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return content


def _readable(point: dict[str, Any]) -> set[str]:
    """The settings that the algorithm of one point of a grid can be given."""
    algos = ("target_ppo", "evo") if leaves_the_choice(point) else [point.get("algo", Job.algo)]
    return {*JOB_SETTINGS}.union(*map(declarations, algos))


def _combinations(shared: dict[str, Any], grid: dict[str, Any]) -> list[dict[str, Any]]:
    """An algorithm leaves out the settings that it does not read, provided that another does."""
    axes = {
        name: list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
        for name, value in grid.items()
    }
    for name, values in axes.items():
        if not values:
            raise InputError(f"the grid's {name} is empty")
    # Seeds train together, so a flat list of them is one value.
    if "seeds" in axes and not any(
        isinstance(seeds, list | tuple | range) for seeds in axes["seeds"]
    ):
        axes["seeds"] = [axes["seeds"]]
    raw = [
        shared | dict(zip(axes, values, strict=True))
        for values in itertools.product(*axes.values())
    ]
    for name in ("algo", "env", "controller", "network"):
        if not all(isinstance(point.get(name, ""), str | Path) for point in raw):
            raise InputError(f"each run has a process of its own, so give {name} as module:name.")
    note_given(point.get("algo") for point in raw)
    algos = {algorithm_name(str(point.get("algo", Job.algo))) for point in raw}
    known = {name: field for algo in algos for name, field in declarations(algo).items()}
    points = [
        parse(point, known | declarations(algorithm_name(point.get("algo", Job.algo))))
        for point in raw
    ]
    # A setting that no algorithm reads stays in, and is refused by name.
    unread = points[0].keys() - set().union(*map(_readable, points))
    return [
        {name: value for name, value in point.items() if name in unread | _readable(point)}
        for point in points
    ]


def _folder_name(algo: str, env: str, settings: dict[str, Any], varied: set[str]) -> str:
    parts = [algo, env]
    for name in sorted(varied & set(settings) - set(_UNNAMED)):
        parts.append(f"{name}={spelt(settings[name]).replace(',', '+')}")
    name = re.sub(r"[^\w.=+-]", "_", "-".join(parts))
    if len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{name[:60]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def _cell(settings: dict[str, Any], varied: set[str], out: Path) -> Cell:
    """A run that has begun goes on in its folder and with its learner, whatever a new one gets."""
    note_given(settings.values())
    job = new_job(settings)
    if not leaves_the_choice(settings):
        return Cell(out / _folder_name(job.algo, job.env, settings, varied), settings, job)
    # The learner is chosen once the task is open, so the folder cannot be named for it.
    for stem in (EARLIER_SWEEP_STEM, "target"):
        folder = out / _folder_name(stem, job.env, settings, varied)
        began = read_config(folder).job if (folder / CONFIG).is_file() else None
        # Today a folder with the earlier stem is that of a run which asks for EVO.
        if began and began.violation_target and (stem == "target" or began.origin.first_format):
            settings = settings | {"algo": began.algo}
            return Cell(folder, settings, new_job(settings))
    return Cell(folder, settings, job)


def _cells(content: dict[str, Any], out: Path) -> list[Cell]:
    shared, grids = _table(content.get("settings", {}), "settings"), content.get("grid", {})
    cells: dict[str, Cell] = {}
    for grid in grids if isinstance(grids, list) else [grids]:
        for settings in _combinations(shared, _table(grid, "grid")):
            cell = _cell(settings, set(grid), out)
            if cells.setdefault(cell.name, cell).job != cell.job:
                raise InputError(
                    f"two different runs would share the folder {cell.name}. "
                    "Give each run one total_steps, and use sweeps of their own for others."
                )
    return list(cells.values())


def _slurm_options(content: dict[str, Any]) -> dict[str, Any]:
    options = _table(content.get("slurm", {}), "slurm")
    for name, value in options.items():
        if name not in _SLURM_OPTIONS:
            raise unknown("[slurm] option", name, _SLURM_OPTIONS)
        if not isinstance(value, _SLURM_OPTIONS[name]):
            raise InputError(f"[slurm] {name} must be of type {_SLURM_OPTIONS[name].__name__}")
    return options


def read_sweep(file: Path | dict[str, Any], out: Path) -> Sweep:
    """The runs of a `file` or of its tables, each with its folder in `out`. All are checked."""
    text, where = ("", "the sweep") if isinstance(file, dict) else (read_text(file), file)
    try:
        content = file if isinstance(file, dict) else tomllib.loads(text)
        for name in content:
            if name not in ("settings", "grid", "slurm"):
                raise InputError(f"{name} must be inside [settings], [grid] or [slurm]")
        if not (content.get("settings") or content.get("grid")):
            raise InputError("it has neither [settings] nor [grid]")
        sweep = Sweep(out, _cells(content, out), _slurm_options(content))
        for cell in sweep.runs:
            if cell.status != "new":
                # Every setting, so that one taken out of the file is a conflict too.
                current = read_config(cell.folder).job.origin.first_format is None
                # Earlier releases had other defaults, which their runs keep.
                plan(cell.job.settings() if current else cell.settings, cell.folder, resume=True)
    except (tomllib.TOMLDecodeError, InputError, RecursionError) as error:
        raise InputError(f"{where}: {error}") from None
    return sweep
