"""Forty tasks, drawn from ten families by changing their noise, length, limit and units.

Usage: python -m experiments.small.suite FOLDER [held_out|tuned] [PART PARTS]
It trains one seed of each task at 1% with default settings, goes on from whatever FOLDER holds,
and records the results in experiments/suite.csv. With PART and PARTS, it takes only that share.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import evo_jax
from experiments.small import discrete, held_out, hidden, tuned
from experiments.small.base import Task, controller_return

RESULTS, TARGET = Path(__file__).parents[1] / "suite.csv", 0.01
HALVES: dict[str, tuple[type[Task], ...]] = {
    "tuned": (tuned.Edge, tuned.Stock, held_out.Dam, discrete.Service, hidden.Blind),
    "held_out": (held_out.Follow, held_out.Wear, held_out.TwoPumps, discrete.Dispatch, hidden.Lag),
}
_FAMILIES = {family.__name__: family for half in HALVES.values() for family in half}
_DRAWS, _FIRST_SEED = 4, 20


def drawn(family: str, number: int) -> Any:
    """The task `number` of a `family`, which is a subclass of it."""
    base: Any = _FAMILIES[family]
    rng = np.random.default_rng([number, *family.encode()])
    size, tail = rng.uniform(0.6, 1.1), rng.uniform(0.7, 1.4)  # A tail above 1 is a longer one.
    steps = round(base.spec.max_episode_steps * (stretch := 2 ** rng.uniform(-1, 0.6)))
    # Powers of two, so that a whole count of costs stays exactly at its limit.
    obs_unit, reward_unit, cost_unit = (2.0 ** rng.integers(-10, 11, 3)).tolist()
    low, high = base.knobs

    class Drawn(base):
        spec = dataclasses.replace(base.spec, max_episode_steps=steps)
        limit = jax.tree.map(lambda x: float(x * stretch * cost_unit), base.limit)
        knobs = low - 0.6 * (high - low), high + 0.6 * (high - low)

        def normal(self, key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
            z = jax.random.normal(key, shape)
            variance = 2**tail * special.gamma(tail + 0.5) / np.sqrt(np.pi)
            return size * jnp.sign(z) * jnp.abs(z) ** tail / np.sqrt(variance)

        def exponential(self, key: jax.Array) -> jax.Array:
            shape = np.sqrt(tail)
            return size * jax.random.exponential(key) ** shape / special.gamma(1 + shape)

        def observe(self, state: Any) -> jax.Array:
            return obs_unit * super().observe(state)

        def estimate(self, memory: Any, obs: jax.Array) -> tuple[Any, Any]:
            return super().estimate(memory, obs / obs_unit)

        def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
            state, reward, cost, ended = super().move(key, state, action)
            return state, reward_unit * reward, jax.tree.map(lambda x: cost_unit * x, cost), ended

    return Drawn()


def result(folder: Path, family: str, number: int) -> dict[str, Any]:
    """Train one task, unless that is done, and compare it with its controller."""
    task = drawn(family, number)
    run = evo_jax.train(
        env=f"{__spec__.name}:drawn",
        env_kwargs={"family": family, "number": number},
        cost_limit=task.limit,
        violation_target=TARGET,
        memory=task.memory,
        seeds=_FIRST_SEED + number,
        out=folder / f"{family}-{number}",
        resume=True,
    )
    verdict, theirs = run.summary["verdict"], controller_return(task, TARGET)
    ours = verdict["mean_action"]
    return {
        "family": family,
        "number": number,
        "outcome": verdict["outcome"],
        "violation_rate": ours["violation_rate"],
        "return": ours["return"],
        "controller_return": theirs,
        "share": 1 + (ours["return"] - theirs) / abs(theirs) if np.isfinite(theirs) else np.nan,
    }


def main(folder: Path, half: str = "held_out", part: str = "0", parts: str = "1") -> None:
    tasks = [(family.__name__, number) for number in range(_DRAWS) for family in HALVES[half]]
    for family, number in tasks[int(part) :: int(parts)]:
        row = pd.DataFrame([{"half": half} | result(folder, family, number)])
        table = pd.concat([pd.read_csv(RESULTS), row]) if RESULTS.exists() else row
        table = table.drop_duplicates(["family", "number"], keep="last")
        table.sort_values(["half", "family", "number"]).to_csv(
            RESULTS, index=False, float_format="%.5g"
        )
        print(row.to_string(index=False, header=False), flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3, 5) or not set(sys.argv[2:3]) <= set(HALVES):
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]), *sys.argv[2:])
