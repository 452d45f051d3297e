"""Replayed episodes as a table of their steps, and as a figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evo_jax.commands.replaying import Replay
from evo_jax.errors import InputError
from evo_jax.files import refuse_foreign, write_atomically, writing
from evo_jax.reports.drawing import render
from evo_jax.reports.formats import as_text
from evo_jax.reports.trace import trace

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


def write_steps(replays: Sequence[Replay], limit: float, out: Path | None) -> pd.DataFrame:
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
        for replay, path in zip(replays, figures, strict=True):
            title = f"Episode {replay.episode}: return {replay.recording.returns[-1]:.4g}"
            title += ", not as in the verdict" * bool(replay.difference)
            figure = trace(replay.recording, title, limit, replay.beside)
            write_atomically(path, render(figure, "png", metadata={"Comment": _FIGURE_MARK}))
    return steps
