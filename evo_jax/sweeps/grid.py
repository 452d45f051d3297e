"""Reads a sweep file into runs, all checked before any starts."""

import itertools
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from evo_jax.config.algorithms import algorithm_name
from evo_jax.config.job import INCIDENTAL, Job, accepted, parse, reads
from evo_jax.config.values import spelt
from evo_jax.errors import InputError, unknown
from evo_jax.files import read_text
from evo_jax.runs.folder import CONFIG, SUMMARY, is_vacant, read_config
from evo_jax.runs.plans import new_job, plan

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
        if is_vacant(self.folder):
            return "new"
        finished = (self.folder / SUMMARY).exists()
        extended = self.job.epochs > read_config(self.folder).job.epochs
        return "done" if finished and not extended else "unfinished"


class Sweep(NamedTuple):
    folder: Path
    runs: list[Cell]
    slurm: dict[str, Any]


def _table(content: Any, name: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return content


def _combinations(shared: dict[str, Any], grid: dict[str, Any]) -> list[dict[str, Any]]:
    """An algorithm leaves out the settings that it does not read, provided that another does."""
    axes = {name: value if isinstance(value, list) else [value] for name, value in grid.items()}
    for name, values in axes.items():
        if not values:
            raise InputError(f"the grid's {name} is empty")
    # Seeds train together, so a flat list of them is one value.
    if "seeds" in axes and not any(isinstance(seeds, list) for seeds in axes["seeds"]):
        axes["seeds"] = [axes["seeds"]]
    raw = [
        shared | dict(zip(axes, values, strict=True))
        for values in itertools.product(*axes.values())
    ]
    algos = {algorithm_name(str(point.get("algo", Job.algo))) for point in raw}
    known = {name: field for algo in algos for name, field in accepted(algo).items()}
    points = [
        parse(point, known | accepted(algorithm_name(point.get("algo", Job.algo)))) for point in raw
    ]
    unread = {name for name in points[0] if not any(reads(algo, name) for algo in algos)}
    return [
        {k: v for k, v in point.items() if k in unread or reads(point.get("algo", Job.algo), k)}
        for point in points
    ]


def _folder_name(job: Job, settings: dict[str, Any], varied: set[str]) -> str:
    parts = [job.algo, job.env]
    for name in sorted(varied & set(settings) - set(_UNNAMED)):
        parts.append(f"{name}={spelt(settings[name]).replace(',', '+')}")
    return re.sub(r"[^\w.=+-]", "_", "-".join(parts))


def _cells(content: dict[str, Any], out: Path) -> list[Cell]:
    shared, grids = _table(content.get("settings", {}), "settings"), content.get("grid", {})
    cells: dict[str, Cell] = {}
    for grid in grids if isinstance(grids, list) else [grids]:
        for settings in _combinations(shared, _table(grid, "grid")):
            folder = out / _folder_name(new_job(settings), settings, set(grid))
            if (folder / CONFIG).is_file() and read_config(
                folder
            ).job.learner == "targets.trust_region":
                # A run goes on as it began, though a new one would get another learner.
                settings = {"target_learner": "trust_region"} | settings
            cell = Cell(folder, settings, job := new_job(settings))
            if cells.setdefault(cell.name, cell).job != job:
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


def read_sweep(file: Path, out: Path) -> Sweep:
    text = read_text(file)
    try:
        content = tomllib.loads(text)
        for name in content:
            if name not in ("settings", "grid", "slurm"):
                raise InputError(f"{name} must be inside [settings], [grid] or [slurm]")
        if not (content.get("settings") or content.get("grid")):
            raise InputError("it has neither [settings] nor [grid]")
        sweep = Sweep(out, _cells(content, out), _slurm_options(content))
        for cell in sweep.runs:
            if not is_vacant(cell.folder):
                # Every setting, so that one taken out of the file is a conflict too.
                plan(cell.job.settings(), cell.folder, resume=True)
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{file}: {error}") from None
    return sweep
