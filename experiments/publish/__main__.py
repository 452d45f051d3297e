"""Records the finished runs of experiments/sweeps/, and redraws the docs' tables and figures.

Usage: python -m experiments.publish FOLDER [SWEEP...]
FOLDER is the --out of those sweeps, and a SWEEP is a file's name without .toml. Each seed gets a
row in experiments/results.csv. Rows of runs that FOLDER does not hold stay as they are.
"""

import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import evo_jax
from evo_jax.commands.sweeps.grid import Cell
from evo_jax.importing import find
from evo_jax.jobs.job import Job
from evo_jax.reports.tables import MEASURES
from evo_jax.reports.tail_fits import FIT_COLUMNS, tail_fits
from evo_jax.settings.values import spelt
from evo_jax.storage.folder import SUMMARY
from evo_jax.storage.stored import StoredRun, outcomes
from evo_jax.violations import violates
from experiments.publish import curves, figures, tables
from experiments.publish.results import RESULTS, ROOT, SWEEPS, cells, read_results
from experiments.small.base import controller_return

_OWN_COLUMNS = ("env", "algo", "seeds", "total_steps")
# Sweeps that are scored on fresh episodes too: the back end, columns' prefix, and episodes.
_ELSEWHERE = {
    "transfer": ("safety_gymnasium", "real_", 300),
    "comparison": ("jax", "final_", 6000),
    "contact": ("mujoco", "mujoco_", 120),
    "cars": ("mujoco", "mujoco_", 120),
}
_HOPPER = "experiments.hopper:make"


def relapses(metrics: pd.DataFrame, limit: float) -> float:
    """The share of epochs whose mean cost is over the limit, from the first that is under it."""
    over = violates(metrics["cost"].dropna(), limit)
    return over[~over.cummin()].mean()


def seed_figures(run: StoredRun, seed: int) -> dict[str, Any]:
    """The last fifth of training, all of training, and the tail's fits."""
    final, episodes, metrics = (
        table[table["seed"] == seed]
        for table in (run.final_episodes, run.episodes, run.final_metrics)
    )
    last_fifth, training = outcomes(final), outcomes(episodes)
    row = {name: last_fifth[name] for name in MEASURES}
    row |= {f"training_{name}": training[name] for name in MEASURES}
    row |= {f"{name}_sd": metrics[name].std() for name in FIT_COLUMNS if name in metrics}
    row["relapses"] = relapses(run.metrics[run.metrics["seed"] == seed], run.job.hyper.cost_limit)
    if fits := tail_fits(final):
        row |= {f"ks_{model.lower()}": fits.distance(model) for model in fits.models}
    return row


def _kept(cell: Cell, name: str, measure: Callable[[Cell], pd.DataFrame]) -> pd.DataFrame:
    """Scoring takes minutes, so its figures are kept beside the run until that changes."""
    kept = cell.folder / name
    if not kept.exists() or kept.stat().st_mtime < (cell.folder / SUMMARY).stat().st_mtime:
        measure(cell).to_csv(kept, index=False)
    return pd.read_csv(kept, dtype={"commit": str})  # A hash such as 839e275 is no number.


def rows(cell: Cell) -> pd.DataFrame:
    table = _kept(cell, "published.csv", _measured)
    for sweep, way in _ELSEWHERE.items():
        if cell.name in (one.name for one in cells(sweep, cell.folder.parent)):
            table = table.join(_kept(cell, f"{sweep}.csv", functools.partial(_scored, *way)))
    return table


def _scored(backend: str, prefix: str, episodes: int, cell: Cell) -> pd.DataFrame:
    scored = evo_jax.load(cell.folder).evaluate(episodes // len(cell.job.seeds), backend=backend)
    return pd.DataFrame(scored["seeds"])[[*MEASURES, "episodes"]].add_prefix(prefix)


def _measured(cell: Cell) -> pd.DataFrame:
    run = StoredRun(cell.folder)
    flags = [f"--{k}={spelt(v)}" for k, v in cell.settings.items() if k not in _OWN_COLUMNS]
    identity = {
        "run": cell.name,
        "task": run.job.env,
        "algo": run.job.algo,
        "flags": " ".join(flags),
        "backend": run.backend,
        "steps": run.job.total_steps,
    }
    table = pd.DataFrame(identity | {"seed": s} | seed_figures(run, s) for s in run.job.seeds)
    table["commit"] = _commit()
    if not (verdict := run.summary["verdict"]):
        return table
    for name in verdict.get("constraints", {}) if run.job.env == _HOPPER else ():
        seeds = verdict["mean_action"]["seeds"]
        table[f"rate_{name}"] = [seed["constraints"][name]["violation_rate"] for seed in seeds]
    sampled, by_mean = (pd.DataFrame(way["seeds"]) for way in (verdict, verdict["mean_action"]))
    return table.join(sampled[[*MEASURES, "episodes"]].add_prefix("eval_")).assign(
        mean_action_return=by_mean["return"],
        mean_action_rate=by_mean["violation_rate"],
        outcome=sampled["outcome"],
        idle=sampled["idle"].astype(int),
        symmetry=int(run.job.hyper.symmetry),
        controller_return=_controller_return(run.job),
        seconds=run.summary["wall_seconds"] / len(run.job.seeds),
    )


def _commit() -> str:
    """The checkout's commit. Record a run with the code that trained it."""
    return subprocess.check_output(
        ["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True
    ).strip()


def _controller_return(job: Job) -> float | None:
    """For a small task: what its simple controller earns at the target."""
    if not job.env.startswith("experiments.small.") or job.violation_target is None:
        return None
    return controller_return(find(job.env, "--env")(), job.violation_target)


def main(folder: Path, sweeps: list[str]) -> None:
    wanted = {cell.name: cell for sweep in sweeps for cell in cells(sweep, folder)}
    done = {name: cell for name, cell in wanted.items() if cell.status == "done"}
    print(f"{len(done)} of {len(wanted)} runs are done in {folder}")
    listed = {cell.name for path in SWEEPS.glob("*.toml") for cell in cells(path.stem, folder)}
    kept = (earlier := read_results())[earlier["run"].isin(listed - done.keys())]
    table = pd.concat([kept, *map(rows, done.values())]).sort_values(["run", "seed"])
    table.to_csv(RESULTS, index=False, float_format="%.5g")
    curves.record(done.values())
    figures.draw(folder)
    tables.write()


if __name__ == "__main__":
    names = sorted(path.stem for path in SWEEPS.glob("*.toml"))
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(names):
        raise SystemExit(f"{__doc__}The sweeps are: {', '.join(names)}")
    main(Path(sys.argv[1]), sys.argv[2:] or names)
