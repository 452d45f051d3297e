"""PPO-Lagrangian with a target's network, repeat and mirror, scored against a limit of 25.

Usage: python -m experiments.rival FOLDER STEPS SEEDS LIMIT...
It trains under each LIMIT in turn, as someone without a target would have to.
"""

import sys
from pathlib import Path
from typing import Any

import evo_jax

_EPISODES, _LIMIT = 2000, 25.0


def main(folder: str, steps: str, seeds: str, *limits: str) -> None:
    print("| limit in training | return | cost | episodes over 25 | by the mean action |")
    for limit in limits:
        out = Path(folder, f"rival-{steps}-{seeds}-{limit}")
        like: dict[str, Any] = {
            "activation": "silu",
            "hidden_sizes": (64, 64, 64),
            "action_repeat": 5,
            "symmetry": True,
        }
        given: dict[str, Any] = {"total_steps": steps, "seeds": seeds, "cost_limit": limit}
        evo_jax.train(
            algo="ppo_lag", env="SafetyPointGoal1-v0", out=out, resume=True, **like, **given
        )
        run = evo_jax.load(out)
        sampled, by_mean = (
            run.evaluate(_EPISODES, cost_limit=_LIMIT, deterministic=way) for way in (False, True)
        )
        rates = (f"{one['violation_rate']:.1%}" for one in (sampled, by_mean))
        cells = limit, f"{sampled['return']:.1f}", f"{sampled['cost']:.1f}", *rates
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 5:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
