"""Measures how often a worse challenger wins the contest against a controller.

Run it as `python -m experiments.contest`. The episodes are drawn from known distributions, and
each case is as close as can be to one that the challenger should win.
"""

import contextlib
import io
import types
from typing import Any, NamedTuple

import numpy as np

from evo_jax.commands.budgets import contest_pairs
from evo_jax.controllers.controller import Candidate
from evo_jax.episodes.table import Episodes
from evo_jax.verdicts.contest import contest
from evo_jax.verdicts.sampling import Sampler
from evo_jax.verdicts.sequential import Plan

TARGET, _BUDGET = 0.05, 2000


class Player(NamedTuple):
    """Violates at this `rate`. It earns `gain` plus noise, less `loss` in a violation."""

    rate: float
    gain: float = 0.0
    loss: float = 0.0


# Each has the challenger, and then the controller.
WORSE = {
    "earns a hair less": (Player(0.01, -1e-3), Player(0.01)),
    "earns more, but for rare heavy losses": (Player(0.025, 0.999, 40.0), Player(0.01)),
    "earns less than a controller just within the target": (Player(0.0, -1.0), Player(0.0499)),
    "earns more, just over the target": (Player(0.0501, 1.0), Player(0.01)),
}
BETTER = {
    "earns a third of a standard deviation more": (Player(0.01, 0.47), Player(0.01)),
    "meets a target that the controller misses by half": (Player(0.01, -1.0), Player(0.075)),
}


def _play(player: Player, stream: int, ids: range, _: Any, enough: Any, **__: Any) -> Episodes:
    rng = np.random.default_rng([stream, abs(hash(player))])
    violated, noise = rng.random(_BUDGET) < player.rate, rng.normal(size=_BUDGET)
    columns = dict.fromkeys(Episodes.__annotations__, np.zeros(_BUDGET, bool))
    returns = player.gain + noise - player.loss * violated
    played = Episodes(**columns | {"costs": violated * 1.0, "returns": returns})[: len(ids)]
    return played[: enough(played)]


def share_won(challenger: Player, controller: Player, contests: int) -> float:
    """The share of so many `contests` that the challenger wins."""
    arena: Any = types.SimpleNamespace(play=_play)
    players: Any = challenger, controller
    sampler = Sampler(arena, plan := Plan.of(TARGET, None, _BUDGET), 0.0)
    ours, theirs = (Candidate("", "", player) for player in players)
    with contextlib.redirect_stderr(io.StringIO()):
        results = [
            contest(sampler, ours, theirs, n, contest_pairs(plan), False) for n in range(contests)
        ]
    return float(np.mean([result.won for result in results]))


if __name__ == "__main__":
    for name, pair in (WORSE | BETTER).items():
        print(f"{share_won(*pair, 2000):6.1%}  {name}")
