"""Tries fresh copies of a Gymnasium environment, to see whether its episodes are a fair sample."""

import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from evo_jax.envs.source import NO_VARIETY, Findings
from evo_jax.envs.user.checks import layers
from evo_jax.envs.user.copies import play
from evo_jax.envs.user.generators import seed_generators

if TYPE_CHECKING:
    from evo_jax.envs.user.gymnasium import Single

NewCopy = Callable[[], "Single"]

_EPISODES, _FEWEST_DISTINCT = 8, 5
_MOST_COPIES, _SECONDS = 100, 3.0
_REPLAYS = (
    "Every copy of the environment plays the same episodes in the same order, whatever seed its "
    "reset is given. Make reset draw each episode at random, from self.np_random."
)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-5, equal_nan=True)


def order_findings(new_copy: NewCopy) -> Findings:
    """Whether two copies, given different seeds, go through the same episodes or starts."""
    with contextlib.closing(new_copy()) as one, contextlib.closing(new_copy()) as other:
        size, pairs = one.spec.observation_size, []
        for seed in range(_EPISODES):
            pairs.append((play(one, seed), play(other, _EPISODES + seed)))
            if not _same(*(episode[:size] for episode in pairs[-1])):
                return Findings()
    for part in (slice(size), slice(None)):
        if all(_same(first[part], second[part]) for first, second in pairs):
            distinct = len({first[part].tobytes() for first, _ in pairs})
            if distinct >= _FEWEST_DISTINCT:
                return Findings(flaws=(_REPLAYS,))
    if all(_same(episode, pairs[0][0]) for pair in pairs for episode in pair):
        return Findings(suspicions=(NO_VARIETY,))
    return Findings()


def _constants(env: "Single") -> list[Any]:
    """The numbers that a copy holds as soon as it is made."""
    values = (v for layer in layers(env.env) for v in getattr(layer, "__dict__", {}).values())
    numeric = (bool, int, float, np.number, np.bool_, np.ndarray)
    arrays = (np.asarray(value) for value in values if isinstance(value, numeric))
    return [array.tobytes() for array in arrays if array.dtype.kind in "biuf"]


def copies_differ(new_copy: NewCopy) -> bool:
    """Whether each copy draws something once, when it is made, and keeps it for all its episodes.

    Copies are compared by their attributes, and if a seed repeats an episode, by that episode too.
    """
    deadline = time.monotonic() + _SECONDS
    with contextlib.closing(new_copy()) as first:
        constants, episode = _constants(first), play(first, 0)
        repeatable = all(_same(episode, play(first, 0)) for _ in range(3))
    for number in range(1, _MOST_COPIES):
        seed_generators([], number)  # The last episode left them as it leaves them every time.
        with contextlib.closing(new_copy()) as other:
            if _constants(other) != constants:
                return True
            # Twice, since rare noise is not a difference between copies.
            if repeatable and not any(_same(episode, play(other, 0)) for _ in range(2)):
                return True
        if number > 2 and time.monotonic() > deadline:
            break
    return False
