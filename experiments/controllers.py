"""Corrects and tunes controllers, with default settings, and records the results.

Usage: python -m experiments.controllers FOLDER [CASE...]
It goes on from whatever FOLDER holds, and writes experiments/controllers.csv.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import pandas as pd

import evo_jax
from evo_jax.commands.tuning import risk
from experiments import requirements
from experiments.small import discrete, held_out, tuned

RESULTS, _SEEDS = Path(__file__).with_name("controllers.csv"), (10, 11, 12)


def edge(obs: jax.Array, level: float) -> jax.Array:
    """Edge's own controller, which holds this `level`."""
    return jnp.clip(tuned.Edge().control(obs, jnp.asarray(level)), -3, 3)


def dam(obs: jax.Array, level: float) -> jax.Array:
    """Dam's, likewise."""
    return jnp.clip(held_out.Dam().control(obs, jnp.asarray(level)), 0, 3e6)


def service(obs: jax.Array) -> jax.Array:
    """Service's, which slows down far too early."""
    return discrete.Service().control(obs, jnp.asarray(0.25))


def _plant(env: str, controller: str, limit: float) -> dict[str, Any]:
    names = (f"experiments.plants:{name}" for name in (env, controller))
    return dict(zip(("env", "controller"), names, strict=True)) | {"cost_limit": limit}


def _small(env: str, controller: str | None = None, **options: float) -> dict[str, Any]:
    own = {"controller": f"experiments.controllers:{controller}"} if controller else {}
    own |= {"controller_kwargs": options} if options else {}  # type: ignore[dict-item]
    return {
        "env": f"experiments.small.{env}",
        "cost_limit": 0,
        "total_steps": 5e5,
    } | own


_INVENTORY, _MOTOR = _plant("inventory", "BaseStock", 12), _plant("motor", "current_loop", 0)
_LEVELS = {"first": 105.0, "second": 170.0, "third": 380.0}
CASES: dict[str, dict[str, Any]] = {
    "inventory": _INVENTORY | {"total_steps": 3e5},
    "inventory, from poor levels": _INVENTORY
    | {"controller_kwargs": _LEVELS, "knobs": {k: (0.7 * x, 1.3 * x) for k, x in _LEVELS.items()}}
    | {"total_steps": 1.5e5},
    "motor": _MOTOR | {"knobs": "gain=0.05:1,most=150:260", "total_steps": 2e5},
    "mountain car": _plant("mountain_car", "pump_energy", 0) | {"total_steps": 2e5},
    "Edge, timid": _small("tuned:Edge", "edge", level=0.7),
    "Edge, unsafe": _small("tuned:Edge", "edge", level=0.9),
    "Dam, timid": _small("held_out:Dam", "dam", level=4e6),
    "Dam, unsafe": _small("held_out:Dam", "dam", level=8.5e6),
    "Dam, from nothing": _small("held_out:Dam") | {"algo": "target_ppo"},
    "Service, timid": _small("discrete:Service", "service"),
}
_FIVE = {"seeds": range(10, 15), "violation_target": 0.01}
_LATER = {"seeds": range(15, 20)}  # The seeds before these led to a change in the search.
_HEATER = _FIVE | {"env": "experiments.requirements:Heater", "bounds": requirements.HEATER_BOUNDS}
_HEATER |= {"controller": "experiments.requirements:Pid"}
_PID = {"knobs": "kp=2:30,ti=40:400,td=0:30", "total_steps": 1.5e5} | _LATER
_DRIVE = _FIVE | _LATER | {"env": "experiments.requirements:Drivetrain", "total_steps": 4e5}
_DRIVE |= {"controller": "experiments.requirements:Pi"}
_DRIVE |= {"knobs": "k=20:400,ti=0.02:1,weight=0:1,unwind=0.05:2"}
CASES |= {
    "Heater": _HEATER | _PID,
    "Heater, rarely": _HEATER | _PID | {"violation_target": 0.001},
    "Heater, rarely, by counts": _HEATER | _PID | {"violation_target": 0.001, "gpd": False},
    "Heater, corrected": _HEATER | {"correction": 0.2, "total_steps": 2e5},
    "Drivetrain": _DRIVE | {"bounds": requirements.DRIVETRAIN_BOUNDS},
    "pendulum": {"env": "experiments.plants:Pendulum", "controller": "experiments.plants:swing_up"}
    | {"bounds": "speed=-7.8:7.8", "knobs": "pump=0.01:2,catch=0.5:0.99,kp=2:40,kd=0.2:8"}
    | {"total_steps": 1e5},
    "Wager": _small("spanning:Wager")
    | _FIVE
    | {"controller": "experiments.small.spanning:steady", "knobs": "power=0:1"}
    | {"violation_target": 0.1, "total_steps": 6e4}
    | _LATER,
    "Lathe": _small("spanning:Lathe")
    | _FIVE
    | {"cost_limit": "chatter=0,wear=25", "violation_target": 0.02, "total_steps": 5e6},
}


def _row(verdict: Any, index: int) -> dict[str, Any]:
    own, ours = verdict["seeds"][index], verdict["mean_action"]["seeds"][index]
    against = verdict.get("against", {})
    theirs = against["seeds"][index] if "seeds" in against else against
    return {
        "outcome": own["outcome"],
        "delivered": own.get("delivered"),
        "return": ours["return"],
        "violation_rate": ours["violation_rate"],
        "target": verdict["target"],
        "roughness": ours["roughness"],
        "controller_roughness": theirs.get("roughness"),
        "verdict_episodes": ours["episodes"],
        "controller_return": theirs.get("return"),
        "controller_rate": theirs.get("violation_rate"),
    }


def results(folder: Path, case: str) -> Iterator[dict[str, Any]]:
    """A row for each seed of `case`."""
    settings: Any = {"violation_target": 0.05, "resume": True} | CASES[case]
    seeds = settings.pop("seeds", _SEEDS)
    stem = case.replace(", ", "-").replace(" ", "_")
    if "knobs" in settings:
        fit = risk._Tail.of if settings.pop("gpd", True) else lambda _: None
        for seed in seeds:
            with mock.patch.object(risk._Tail, "of", fit):
                verdict = evo_jax.tune(out=folder / f"{stem}-{seed}", episode_seed=seed, **settings)
            found = {"how": "tune", "steps": settings["total_steps"]}
            yield {"seed": seed} | found | _row(verdict, 0)
        return
    run = evo_jax.train(out=folder / stem, seeds=seeds, **settings)
    for index, seed in enumerate(seeds):
        episodes = run.episodes[run.episodes["seed"] == seed]
        yield {
            "seed": seed,
            "how": run.config["algo"],
            "steps": run.summary["steps"],
            "training_rate": episodes["violation"].mean(),
        } | _row(run.summary["verdict"], index)


def main(folder: Path, cases: list[str]) -> None:
    for case in cases:
        rows = pd.DataFrame({"case": case} | row for row in results(folder.absolute(), case))
        table = pd.concat([pd.read_csv(RESULTS), rows]) if RESULTS.exists() else rows
        table = table.drop_duplicates(["case", "seed"], keep="last")
        table = table.sort_values("case", key=lambda c: c.map(list(CASES).index), kind="stable")
        table.to_csv(RESULTS, index=False, float_format="%.5g")
        print(rows.to_string(index=False, header=False), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(CASES):
        raise SystemExit(f"{__doc__}The cases are: {'; '.join(CASES)}")
    main(Path(sys.argv[1]), sys.argv[2:] or list(CASES))
