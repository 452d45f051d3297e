"""Replayed episodes as a table of their steps, and as a figure."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evo_jax.commands.replaying import Replay
from evo_jax.errors import InputError
from evo_jax.files import refuse_foreign, write_atomically, writing
from evo_jax.reports.drawing import GUIDE, grid, plain, render
from evo_jax.reports.formats import as_text

_MOST_LINES = 10
_PANELS = {"obs": "Observation", "action": "Action", "reward": "Reward", "info": "Info"}
_TABLE_MARK, _FIGURE_MARK = rb"^episode,step,.*,cost_so_far\b", "Written by evo-jax replay"


def steps_table(replay: Replay) -> pd.DataFrame:
    """A row for each step: what the controller saw, what it did, and what came of it."""
    recording, table = replay.recording, pd.DataFrame(replay.recording.rows)
    table.insert(0, "episode", replay.episode)
    if recording.rules.names:
        table.insert(
            table.columns.get_loc("reward") + 1, "cost", np.diff(recording.costs, prepend=0)
        )
    table.insert(table.columns.get_loc("cost") + 1, "cost_so_far", recording.costs)
    return table


def steps_figure(replay: Replay, table: pd.DataFrame, limit: Any) -> Figure:
    """Each cost so far against its limit, above the other columns. Costly steps are shaded."""
    recording, numeric = replay.recording, table.select_dtypes(["number", "bool"]).astype(float)
    numeric = numeric.dropna(axis=1, thresh=min(len(table), 2))  # Such as the reset's own info.
    panels = {
        title: lines
        for name, title in _PANELS.items()
        if not (lines := numeric.filter(regex=f"^{name}(/|$)")).empty
    }
    earned, spent = recording.returns[-1], recording.costs[-1]
    title = f"Episode {replay.episode}: return {earned:.4g}, cost {spent:.4g}"
    figure, (costs, *others) = grid(
        title + ", not as in the verdict" * bool(replay.difference), 1 + len(panels), across=1
    )
    figure.set_size_inches(9, 1.8 * (1 + len(panels)) + 0.6)
    limits = limit if isinstance(limit, dict) else {"cost": limit}
    style: dict[str, Any] = {"linewidth": 1.1, "marker": "." if len(table) < 60 else None}
    for (name, value), totals in zip(limits.items(), recording.totals.T, strict=True):
        (line,) = costs.plot(totals, label=f"{name}, limit {value:g}", **style)
        costs.axhline(value, **GUIDE).set_color(line.get_color())
    costs.set_ylabel("Cost so far")
    if not (recording.totals.any() or any(limits.values())):
        costs.set_ylim(-0.1, 1)
    for axes, (name, lines) in zip(others, panels.items(), strict=True):
        changing = lines.loc[:, lines.nunique() > 1] if len(lines.columns) > _MOST_LINES else lines
        for column in changing.columns[:_MOST_LINES]:
            axes.plot(lines[column], label=plain(re.sub(r"^\w+/_*", "", column)), **style)
        shown = min(len(changing.columns), _MOST_LINES)
        axes.set_ylabel(
            name if shown == len(lines.columns) else f"{name}\n({shown} of {len(lines.columns)})"
        )
    for axes in (costs, *others):
        shade = np.repeat(recording.costly, 2)
        edges = np.repeat(np.arange(len(table) + 1) - 0.5, 2)[1:-1]
        axes.fill_between(
            edges,
            0,
            1,
            shade,
            color="C3",
            alpha=0.15,
            linewidth=0,
            transform=axes.get_xaxis_transform(),
        )
        axes.set_xlim(edges[0], edges[-1])
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if (
            axes is costs
            or len(axes.lines) > 1
            or axes.get_ylabel().startswith("Info")
            and axes.lines
        ):
            columns = 1 + (len(axes.lines) > 5)
            axes.legend(
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                frameon=False,
                fontsize="small",
                ncols=columns,
            )
    (others or [costs])[-1].set_xlabel("Step (costly ones are shaded)")
    return figure


def checked_figures(out: Path, later: Sequence[Replay] = ()) -> list[Path]:
    """The paths of the first figure beside the table `out`, and of those of the `later` replays.

    Raises `InputError` if writing them or the table would replace a file that is not a replay's.
    """
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out={out} must be a file that ends in .csv")
    refuse_foreign(out, _TABLE_MARK, "replay")
    ends = ["", *(f"-{replay.episode}" for replay in later)]
    paths = [out.with_name(f"{out.stem}{end}.png") for end in ends]
    for path in paths:
        refuse_foreign(path, _FIGURE_MARK.encode(), "replay")
    return paths


def write_steps(replays: Sequence[Replay], limit: Any, out: Path | None) -> pd.DataFrame:
    """The steps of `replays`. With `out` they are written there, with a figure of each beside it.

    The first figure has the table's name, and the others add their episodes' ids.
    """
    tables = list(map(steps_table, replays))
    steps = pd.concat(tables, ignore_index=True)
    steps.attrs["differences"] = {one.episode: one.difference for one in replays if one.difference}
    if out:
        figures = checked_figures(out, replays[1:])
        with writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
        texts = {
            name: as_text(steps[name]) for name in steps.select_dtypes(exclude=["number", "bool"])
        }
        write_atomically(out, steps.assign(**texts).to_csv(index=False))
        for replay, table, path in zip(replays, tables, figures, strict=True):
            figure = steps_figure(replay, table, limit)
            write_atomically(path, render(figure, "png", metadata={"Comment": _FIGURE_MARK}))
    return steps
