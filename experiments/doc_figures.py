"""The docs' figures. Each is drawn only from a folder that holds all of its runs."""

from pathlib import Path

from evo_jax.report import figures
from evo_jax.report.series import Series, group
from evo_jax.runs.stored import StoredRun
from evo_jax.sweeps.grid import Cell
from experiments.results import CIRCLE, GOAL, ROOT, cells

FIGURES = ROOT / "docs" / "figures"


def _series(wanted: list[Cell], task: str) -> list[Series]:
    """Empty unless every wanted run of the task is done."""
    wanted = [cell for cell in wanted if cell.job.env == task]
    if any(cell.status != "done" for cell in wanted):
        return []
    return group([StoredRun(cell.folder) for cell in wanted])[task]


def draw(folder: Path) -> None:
    FIGURES.mkdir(exist_ok=True)
    usual = [
        cell
        for cell in cells("targets", folder) + cells("calibration", folder)
        if (cell.job.algo, cell.job.total_steps, cell.job.hyper.cost_limit) == ("evo", 1e7, 25)
    ]
    for name, task in (("circle", CIRCLE), ("goal", GOAL)):
        if figure := figures.calibration(_series(usual, task)):
            figures.save(figure, FIGURES / f"calibration-{name}.png")
