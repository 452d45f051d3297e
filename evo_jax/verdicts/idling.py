"""Recognises a policy that is safe by doing next to nothing."""

import dataclasses

import numpy as np
from scipy import stats

from evo_jax.controllers.traced import Constant
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter

_HOST_EPISODES, _DEVICE_EPISODES = 20, 500
_SHARE_OF_BEST, _CLEARLY = 0.25, 0.01


def is_idle(earned: float, half_width: float | None, resting: np.ndarray, best: float) -> bool:
    """Whether a mean return is little more than the `resting` returns of doing nothing.

    Little is within three standard errors of those, or under a quarter of what `best` adds.
    """
    gain = earned - resting.mean() - (half_width or 0.0)
    return bool(gain <= max(3 * stats.sem(resting), _SHARE_OF_BEST * (best - resting.mean())))


def only_survives(played: Episodes, rest: Episodes, best_pace: float) -> bool:
    """Whether a policy outlasts doing nothing, and earns no more than that does in each step.

    A robot that stands still is such a policy, if it falls over at `rest`. `best_pace` is the most
    that training earned in a step. Where every step earns the same, surviving is the whole task.
    """
    pace, resting_pace = (one.returns.sum() / one.lengths.sum() for one in (played, rest))
    room = best_pace - resting_pace
    if rest.terminated.mean() <= 0.5 or room <= _SHARE_OF_BEST * abs(resting_pace):
        return False
    return bool(abs(pace - resting_pace) < _SHARE_OF_BEST * room)


def resting_episodes(arena: Arena, journal: Journal) -> list[Episodes]:
    """Episodes of the middle action, and then of the action nearest to zero if that is another."""
    spec, stream = dataclasses.replace(arena.source.spec, correction=0.0), stream_for("rest")
    low, high = np.array(spec.action_low), np.array(spec.action_high)
    middle = np.where(spec.is_whole, (low + high) // 2, (low + high) / 2)
    actions = dict.fromkeys(map(tuple, [middle, np.clip(0, low, high)]))
    ids = range(_DEVICE_EPISODES if arena.source.is_fast else _HOST_EPISODES)
    with counter("Playing at rest", len(actions) * len(ids), "episodes") as bar:
        return [
            arena.play(
                Constant(np.array(action, np.float32), spec),
                stream,
                ids,
                bar,
                kept=(journal, f"rest-{i}"),
            )
            for i, action in enumerate(actions)
        ]


def safe_rest(rests: list[Episodes], limit: float, rate: float) -> Episodes | None:
    """The first of `rests` that does not clearly violate more often than `rate`."""
    for rest in rests:
        if stats.binom.sf(rest.violations(limit).sum() - 1, len(rest), rate) > _CLEARLY:
            return rest
    return None
