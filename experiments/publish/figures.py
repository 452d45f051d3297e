"""The docs' figures. The tails are drawn only from a folder that holds all of their runs."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from evo_jax.commands.sweeps.grid import Cell
from evo_jax.reports import drawing, figures
from evo_jax.reports.series import Series, group
from evo_jax.storage.stored import StoredRun
from experiments.publish import curves
from experiments.publish.results import GOAL, ROOT, cells

FIGURES = ROOT / "docs" / "figures"


def _series(wanted: list[Cell], task: str) -> list[Series]:
    """Empty unless every wanted run of the task is done."""
    wanted = [cell for cell in wanted if cell.job.env == task]
    if any(cell.status != "done" for cell in wanted):
        return []
    return group([StoredRun(cell.folder) for cell in wanted])[task]


def _figures(folder: Path) -> Iterator[tuple[str, Figure]]:
    yield "curves", curves.figure()
    compared = cells("fast", folder)
    if series := _series([cell for cell in compared if cell.job.algo in ("cpo", "evo")], GOAL):
        yield "tails", figures.cost_tails(series)


def draw(folder: Path) -> None:
    for name, figure in _figures(folder):
        drawing.save(figure, FIGURES / f"{name}.png")
