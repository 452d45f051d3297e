"""The docs' figures. Each is drawn only from a folder that holds all of its runs."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from evo_jax.report import figures
from evo_jax.report.series import Series, group
from evo_jax.report.tables import MEASURES
from evo_jax.runs.stored import StoredRun
from evo_jax.sweeps.grid import Cell
from experiments.publish.results import CIRCLE, GOAL, ROOT, cells

FIGURES = ROOT / "docs" / "figures"


def _series(wanted: list[Cell], task: str) -> list[Series]:
    """Empty unless every wanted run of the task is done."""
    wanted = [cell for cell in wanted if cell.job.env == task]
    if any(cell.status != "done" for cell in wanted):
        return []
    return group([StoredRun(cell.folder) for cell in wanted])[task]


def _headline(tasks: list[list[Series]]) -> Figure:
    """Return and violation rate, for each task."""
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    parts = figure.subfigures(1, len(tasks), squeeze=False)[0]
    for part, task in zip(parts, tasks, strict=True):
        part.suptitle(task[0].first.job.env)
        for axes, column in zip(part.subplots(1, 2), ("return", "violation_rate"), strict=True):
            figures.draw_curves(axes, task, column)
            axes.spines[["top", "right"]].set_visible(False)
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", frameon=False, fontsize="small")
    return figure


def _figures(folder: Path) -> Iterator[tuple[str, Figure | None]]:
    compared = [cell for cell in cells("comparison", folder) if cell.job.algo != "wcsac"]
    usual_targets = [
        cell
        for cell in cells("targets", folder) + cells("calibration", folder)
        if (cell.job.algo, cell.job.total_steps, cell.job.hyper.cost_limit) == ("evo", 1e7, 25)
    ]
    for name, task in (("circle", CIRCLE), ("goal", GOAL)):
        yield f"calibration-{name}", figures.calibration(_series(usual_targets, task))
        if series := _series(compared, task):
            yield f"comparison-{name}", figures.learning(series, MEASURES)

    headline = [cell for cell in compared if cell.job.algo in ("cpo", "evo")]
    if all(tasks := [_series(headline, task) for task in (CIRCLE, GOAL)]):
        yield "headline", _headline(tasks)
        yield "tails", figures.cost_tails(tasks[1])


def draw(folder: Path) -> None:
    for name, figure in _figures(folder):
        if figure:
            figures.save(figure, FIGURES / f"{name}.png")
