"""What `tune` tried, as a table and as a figure of return against risk."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evo_jax.files import write_atomically
from evo_jax.reports import markup
from evo_jax.reports.drawing import GUIDE, grid, render, risk_axis


def search_table(trials: Sequence[Any], values: Callable, limit: float) -> pd.DataFrame:
    """A row for each of the search's `trials`. `values` gives the knobs at a trial's point."""
    return pd.DataFrame(
        {
            "generation": trial.generation,
            "episodes": len(trial.episodes),
            "return": trial.episodes.returns.mean(),
            "cost": trial.episodes.costs.mean(),
            "violation_rate": trial.episodes.violations(limit).mean(),
            **{f"knobs/{name}": value for name, value in values(trial.point).items()},
        }
        for trial in trials
    )


def search_section(table: pd.DataFrame, verdict: Mapping[str, Any], path: Path) -> str:
    """Draw the search to the PNG file `path`, and return the same as a section of a page."""
    figure, (axes,) = grid("Return against risk", 1)
    figure.set_size_inches(7, 4.8)
    dots = axes.scatter(
        table["violation_rate"], table["return"], 14, table["generation"], alpha=0.6
    )
    figure.colorbar(dots, label="Generation")
    marks = {"As it was": (verdict["against"], "s", 9), "Delivered": (verdict, "*", 16)}
    for label, (result, marker, size) in marks.items():
        point = result["violation_rate"], result["return"]
        axes.plot(
            *point, marker, markersize=size, markeredgecolor="white", label=label, clip_on=False
        )
    axes.axvline(verdict["target"], label="Target", **GUIDE)
    risk_axis(axes, verdict["target"])
    shown = [
        *np.nanquantile([*table["return"], verdict["return"]], [0.1, 1]),
        verdict["against"]["return"],
        verdict["return"],
    ]
    margin = 0.08 * np.ptp(shown) or 1.0
    axes.set(ylabel="Return", ylim=(min(shown) - margin, max(shown) + margin))
    figure.legend(loc="outside lower center", frameon=False, ncols=3)
    write_atomically(path, png := render(figure, "png"))
    caption = (
        f"Each dot is a candidate, on up to {table['episodes'].max():,} episodes. The "
        "lowest returns may lie below the axes. The two marks are from the verdict's episodes."
    )
    return f"<h2>The search</h2>{markup.picture(png, 'Return against risk', caption)}"
