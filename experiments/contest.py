"""Measures how often a worse challenger wins the contest against a controller.

Run it as `python -m experiments.contest`. The episodes are drawn from known distributions, and
each case is as close as can be to one that the challenger should win.
"""

import contextlib
import io
import types
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from evo_jax.envs.controller import Candidate
from evo_jax.episodes.table import Episodes
from evo_jax.verdicts.contest import contest
from evo_jax.verdicts.sampling import Sampler
from evo_jax.verdicts.sequential import Plan

TARGET, _BUDGET = 0.05, 2000
_SEARCHED = 2000  # Episodes of the challenger that a search is taken to have seen.


class Player(NamedTuple):
    """Violates at this `rate`. It earns `gain` plus noise, less `loss` in a violation."""

    rate: float
    gain: float = 0.0
    loss: float = 0.0


# Each has the challenger, and then the controller.
WORSE = {
    "earns a hair less": (Player(0.01, -1e-3), Player(0.01)),
    "earns more, but for rare heavy losses": (Player(0.025, 0.999, 40.0), Player(0.01)),
    "earns more, but for rarer and heavier ones": (Player(0.004, 1.0, 1000.0), Player(0.0)),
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
    played = Episodes(
        **columns
        | {"costs": violated * 1.0, "returns": returns, "steps_left": np.full(_BUDGET, -1)}
    )[: len(ids)]
    return played[: enough(played)]


def share_won(challenger: Player, controller: Player, contests: int) -> float:
    """The share of so many `contests` that the challenger wins. None gives up its task."""
    arena: Any = types.SimpleNamespace(play=_play, source=types.SimpleNamespace(limit=0.0))
    players: Any = challenger, controller
    sampler = Sampler(arena, Plan.of(TARGET, None, _BUDGET))
    ours, theirs = (Candidate("", "", player) for player in players)

    def wins(stream: int) -> bool:
        seen = _play(challenger, contests + stream, range(_SEARCHED), None, lambda _: None)
        return contest(sampler, ours, theirs, stream, "", seen.returns).won

    with (
        contextlib.redirect_stderr(io.StringIO()),
        mock.patch("evo_jax.verdicts.idling.given_up_for", return_value=None),
    ):
        return float(np.mean([wins(stream) for stream in range(contests)]))


if __name__ == "__main__":
    for name, pair in (WORSE | BETTER).items():
        print(f"{share_won(*pair, 2000):6.1%}  {name}")
