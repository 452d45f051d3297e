"""One episode, step by step, as a figure."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evo_jax.episodes.recording import Recording
from evo_jax.reports.drawing import GUIDE, grid, plain

_MOST_LINES, _MOST_SIGNALS = 10, 8  # In a panel, and beside the bounded ones.


class Beside(NamedTuple):
    """The same episode under a second controller."""

    name: str
    recording: Recording


def _numbers(recording: Recording) -> pd.DataFrame:
    table = pd.DataFrame(recording.rows).select_dtypes(["number", "bool"]).astype(float)
    costs = recording.rules.names or ("cost",)
    table = table.dropna(axis=1, thresh=min(len(table), 2))  # Such as the reset's own info.
    totals = pd.DataFrame(recording.totals, columns=[f"total/{name}" for name in costs])
    return table.join(totals)


def _panels(recording: Recording, table: pd.DataFrame) -> dict[str, list[str]]:
    """Each panel's label and columns. Signals have their own units, so each gets its own."""

    def under(name: str) -> list[str]:
        columns = [one for one in table if one == name or str(one).startswith(f"{name}/")]
        changing = [one for one in columns if table[one].nunique() > 1]
        return list(map(str, columns if len(columns) <= _MOST_LINES else changing))

    rules = recording.rules
    keys = dict.fromkeys(
        re.sub(r"^info/|(/\d+)*$", "", one) for one in map(str, table) if one.startswith("info/")
    )
    changing = [
        k
        for k in keys
        if k not in rules.followed and (table[under(f"info/{k}")].nunique() > 1).any()
    ]
    own = [name for name in rules.names or ("cost",) if name not in rules.bounds.keys]
    panels = {"Cost so far": [f"total/{name}" for name in own]}
    panels |= {
        f"info/{key}": under(f"info/{key}") for key in (*rules.followed, *changing[:_MOST_SIGNALS])
    }
    panels |= {"Action": under("action"), "Observation": under("obs"), "Reward": ["reward"]}
    return {label: columns for label, columns in panels.items() if columns}


def _shade(axes: Axes, costly: np.ndarray) -> None:
    edges = np.repeat(np.arange(len(costly) + 1) - 0.5, 2)[1:-1]
    style: dict[str, Any] = {"color": "C3", "alpha": 0.12, "linewidth": 0}
    axes.fill_between(
        edges, 0, 1, np.repeat(costly, 2), transform=axes.get_xaxis_transform(), **style
    )


def trace(recording: Recording, title: str, limit: float, beside: Beside | None = None) -> Figure:
    """The costs against their limits and the signals against their bounds, above the rest.

    `limit` is that of a single cost. Costly steps are shaded.
    """
    rules, table = recording.rules, _numbers(recording)
    other = _numbers(beside.recording) if beside else pd.DataFrame()
    limits = dict(zip(rules.names or ("cost",), rules.limits or (limit,), strict=True))
    ends = {f"info/{key}": ends for key, *ends in rules.bounds.ends}
    panels = _panels(recording, table)
    figure, all_axes = grid(
        title + (f"\nDotted: {beside.name}" if beside else ""), len(panels), across=1
    )
    figure.set_size_inches(9, 1.5 * len(panels) + 0.8)
    for axes, (label, columns) in zip(all_axes, panels.items(), strict=True):
        for column in columns[:_MOST_LINES]:
            is_cost = column.startswith("total/")
            name = column.partition("/")[2] or column
            legend = f"{name}, limit {limits[name]:g}" if is_cost else name
            marker = "." if len(table) < 60 else None
            (line,) = axes.plot(table[column], label=plain(legend), linewidth=1.1, marker=marker)
            if column in other:
                axes.plot(other[column], ":", color=line.get_color(), linewidth=1.3)
            if is_cost:
                axes.axhline(limits[name], **GUIDE).set_color(line.get_color())
        for end in (end for end in ends.get(label, ()) if end is not None):
            axes.axhline(end, **GUIDE)
        _shade(axes, recording.costly)
        left_out = f"\n({_MOST_LINES} of {len(columns)})" * (len(columns) > _MOST_LINES)
        axes.set(
            ylabel=plain(label.removeprefix("info/")) + left_out,
            xlim=(-0.5, max(len(table), len(other)) - 0.5),
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(columns) > 1 or label == "Cost so far":
            place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            axes.legend(frameon=False, fontsize="small", ncols=1 + (len(columns) > 5), **place)
    all_axes[-1].set_xlabel("Step (costly ones are shaded, and dashes are limits and bounds)")
    return figure
