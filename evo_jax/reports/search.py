"""What `tune` tried, as a table and as a figure of return against risk."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evo_jax.files import write_atomically
from evo_jax.reports import markup
from evo_jax.reports.drawing import GUIDE, grid, render, risk_axis


def search_table(trials: Sequence[Any], values: Callable) -> pd.DataFrame:
    """A row for each of the search's `trials`. `values` gives the knobs at a trial's point."""
    rows = [
        (one.generation, one.episodes, *one.forecast[:3], *values(one.point).values())
        for one in trials
    ]
    knobs = [f"knobs/{name}" for name in (values(trials[0].point) if trials else ())]
    return pd.DataFrame(
        rows, columns=["generation", "episodes", "return", "violation_rate", "roughness", *knobs]
    )


def search_section(table: pd.DataFrame, verdict: Mapping[str, Any], path: Path) -> str:
    """Draw the search to the PNG file `path`, and return the same as a section of a page."""
    figure, (axes,) = grid("Return against risk", 1)
    figure.set_size_inches(7, 4.8)
    table = table.astype(float)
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
        "Each dot is a candidate, as its few episodes predict it. The "
        "lowest returns may lie below the axes. The two marks are from the verdict's episodes."
    )
    return f"<h2>The search</h2>{markup.picture(png, 'Return against risk', caption)}"
