"""The sweeps that were run here, and their recorded results: a row for each run and seed."""

from pathlib import Path

import pandas as pd

from evo_jax.commands.sweeps.grid import Cell, read_sweep

ROOT = Path(__file__).parents[2]
SWEEPS, RESULTS = ROOT / "experiments" / "sweeps", ROOT / "experiments" / "results.csv"
GOAL = "SafetyPointGoal1-v0"
_SETTINGS = ("cost_limit", "violation_target")


def cells(sweep: str, folder: Path) -> list[Cell]:
    return read_sweep(SWEEPS / f"{sweep}.toml", folder).runs


def read_results() -> pd.DataFrame:
    return pd.read_csv(RESULTS, dtype={"commit": str}).fillna({"flags": ""})


def recorded(sweep: str) -> pd.DataFrame:
    """The rows of a sweep's runs, in the order of its file. A run not yet made has none."""
    runs = pd.DataFrame(
        {"run": cell.name} | {name: cell.job.settings().get(name) for name in _SETTINGS}
        for cell in cells(sweep, SWEEPS / "unused")
    )
    return runs.merge(read_results())


def eight_tasks() -> pd.DataFrame:
    """The rows of EVO and CPO at their defaults on the paper's tasks, with each task's together."""
    rows = pd.concat(map(recorded, ("comparison", "cars", "velocity")))
    return pd.concat(
        rows[(rows["task"] == task) & (rows["algo"] == algo)]
        for task in rows["task"].unique()
        for algo in ("evo", "cpo")
    ).reset_index(drop=True)
