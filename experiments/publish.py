"""Writes the tables and figures that the docs rest on, from the runs of experiments/sweeps/.

Usage: python -m experiments.publish FOLDER
FOLDER is the --out of those sweeps. A sweep with unfinished runs is left out.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from evo_jax.report import figures, tables
from evo_jax.report.series import Series, group
from evo_jax.runs.stored import StoredRun
from evo_jax.sweeps.grid import read_sweep

HERE = Path(__file__).parent
TABLES, FIGURES = HERE / "results", HERE.parent / "docs" / "figures"
POINT_TASKS = {"circle": "SafetyPointCircle1-v0", "goal": "SafetyPointGoal1-v0"}
Tasks = dict[str, list[Series]]


def write_table(name: str, tasks: Tasks, make: Callable[[list[Series]], pd.DataFrame]) -> None:
    table = pd.concat(make(task) for task in tasks.values())
    table.to_csv(TABLES / f"{name}.csv", index=False, float_format="%.4g")


def with_training(task: list[Series]) -> pd.DataFrame:
    """The verdicts, beside the share of all training episodes that violate."""
    return tables.verdicts(task).merge(tables.ratios(task)[["run", "training_violation_rate"]])


def targets(tasks: Tasks) -> None:
    write_table("targets", tasks, with_training)
    for name, task in POINT_TASKS.items():
        runs = [series.first for series in tasks[task]]
        usual = [r for r in runs if (r.job.total_steps, r.job.hyper.cost_limit) == (1e7, 25)]
        figure = figures.calibration(tables.verdicts(group(usual)[task]))
        figures.save(figure, FIGURES / f"calibration-{name}.png")


def target_ablations(tasks: Tasks) -> None:
    write_table("target_ablations", tasks, with_training)


def main(folder: Path) -> None:
    for path in (TABLES, FIGURES):
        path.mkdir(exist_ok=True)
    for publish in (targets, target_ablations):
        cells = read_sweep(HERE / "sweeps" / f"{publish.__name__}.toml", folder).runs
        waiting = sum(cell.status != "done" for cell in cells)
        print(f"{publish.__name__}: {len(cells) - waiting} of {len(cells)} runs are done")
        if not waiting:
            publish(group([StoredRun(cell.folder) for cell in cells]))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]))
