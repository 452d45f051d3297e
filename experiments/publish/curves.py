"""The learning curves of the paper's eight tasks. They are recorded, so runs need not be kept."""

from collections.abc import Iterable

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from evo_jax.commands.sweeps.grid import Cell
from evo_jax.reports.drawing import GUIDE
from evo_jax.reports.series import Series
from evo_jax.reports.tables import MEASURES, seed_curves
from evo_jax.storage.stored import StoredRun
from experiments.publish import columns
from experiments.publish.results import ROOT, eight_tasks

CURVES = ROOT / "experiments" / "curves.csv"
_LIMIT, _HIGHEST_COST = 25, 75
_COLOURS = {"evo": "tab:blue", "cpo": "tab:orange"}
_LABELS = {"return": "Return", "cost": "Episode cost", "violation_rate": "Violations"}


def _summary(cell: Cell) -> pd.DataFrame:
    """The mean, least and greatest of the run's seeds, for each measure along its steps."""
    series, table = Series([StoredRun(cell.folder)]), pd.DataFrame()
    for measure in MEASURES:
        seeds = seed_curves(series, measure)
        table = table.join(
            seeds.agg(["mean", "min", "max"], axis=1).add_prefix(f"{measure}_"), how="outer"
        )
    return table.rename_axis("steps").reset_index().assign(run=cell.name)


def record(done: Iterable[Cell]) -> None:
    """Replace the curves of the runs that are `done`, and keep those of the others."""
    wanted = set(eight_tasks()["run"])
    new = {cell.name: _summary(cell) for cell in done if cell.name in wanted}
    earlier = [pd.read_csv(CURVES)] if CURVES.exists() else []
    kept = [table[table["run"].isin(wanted - new.keys())] for table in earlier]
    if tables := [*kept, *new.values()]:
        table = pd.concat(tables).sort_values(["run", "steps"])
        table.to_csv(CURVES, index=False, float_format="%.4g")


def figure() -> Figure:
    """A row for each task, and a column for each measure."""
    runs = eight_tasks()[["run", "task", "algo"]].drop_duplicates()
    tasks = runs.merge(pd.read_csv(CURVES)).groupby("task", sort=False)
    drawn = Figure(figsize=(9, 1.45 * len(tasks) + 0.7), layout="constrained")
    panels = drawn.subplots(len(tasks), len(MEASURES), sharex=True, squeeze=False)
    for row, (_, task) in zip(panels, tasks, strict=True):
        for axes, measure in zip(row, MEASURES, strict=True):
            for algo, colour in _COLOURS.items():
                run = task[task["algo"] == algo]
                mean, *band = (run[f"{measure}_{name}"] for name in ("mean", "min", "max"))
                axes.plot(run["steps"], mean, color=colour, linewidth=1.2, label=algo.upper())
                axes.fill_between(run["steps"], *band, color=colour, alpha=0.2, linewidth=0)
            axes.spines[["top", "right"]].set_visible(False)
            axes.xaxis.set(major_formatter=EngFormatter(sep=""), major_locator=MaxNLocator(5))
        row[0].set(ylabel=columns.task(task), xlim=(0, task["steps"].max()))
        row[1].axhline(_LIMIT, **GUIDE)
        row[1].set(ylim=(0, _HIGHEST_COST), yticks=range(0, _HIGHEST_COST + 1, _LIMIT))
        row[2].set_ylim(0, 1)
        row[2].yaxis.set_major_formatter(PercentFormatter(1))
    for top, bottom, measure in zip(panels[0], panels[-1], MEASURES, strict=True):
        top.set_title(_LABELS[measure])
        bottom.set_xlabel("Steps")
    drawn.align_ylabels()
    entries = panels[0, 0].get_legend_handles_labels()
    drawn.legend(*entries, loc="outside lower center", frameon=False, ncols=2)
    return drawn
