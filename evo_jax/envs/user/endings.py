"""Finds out whether a Gymnasium environment ends its own episodes, and when."""

import copy
import itertools
import time
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.spec import LONGEST_EPISODE
from evo_jax.envs.user.checks import STEPS_TO_END, layers, never_ends
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.user.trials import trial_action
from evo_jax.logs import log
from evo_jax.progress import counter

_SECONDS_TO_END = 60.0
_TRIAL_STEPS, _DISTINCT_ACTIONS = 3000, 10_000
_FIX = "Wrap it in gymnasium.wrappers.TimeLimit to set the length that you mean."


class Ending(NamedTuple):
    """How an environment's episodes end. All are numbers of steps."""

    longest: int  # The length of an episode that runs out of time.
    cut_at: int  # Where we end an episode that the environment has not ended.
    typical: int  # About how long an episode lasts.


def _enforced_limit(env: Any) -> int | None:
    """The limit of a `TimeLimit` wrapper. Its spec is cached, and may be stale."""
    wrappers = [layer for layer in layers(env) if hasattr(layer, "__dict__")]
    limits = [vars(w).get("_max_episode_steps") for w in wrappers if "_elapsed_steps" in vars(w)]
    return min(filter(None, limits), default=None)


def declared_limit(env: Any) -> Any:
    """The time limit that an environment or one of its wrappers names, if any does."""
    named = (
        getattr(holder, name, None)
        for layer in layers(env)
        for holder in (layer, getattr(layer, "spec", None))
        for name in ("_max_episode_steps", "max_episode_steps")
    )
    return _enforced_limit(env) or next(filter(None, named), None)


def _play_to_the_end(env: PlainCopy, seed: int, declared: int, most_steps: int) -> tuple[int, bool]:
    """An episode of random actions: its steps, and whether the environment ended it."""
    rng, deadline = np.random.default_rng(seed), time.monotonic() + _SECONDS_TO_END
    env.reset(seed)
    actions = (trial_action(env, rng) for _ in itertools.count())
    if env.mask() is None:  # Drawing an action can take longer than a step.
        actions = (
            copy.copy(one) for one in itertools.cycle(itertools.islice(actions, _DISTINCT_ACTIONS))
        )
    with counter("Finding out how episodes end", most_steps, "steps", at_most=True) as bar:
        for steps in range(1, most_steps + 1):
            try:
                outcome = env.step(next(actions))
            except Exception:
                if steps <= declared and env.may_fail:
                    return steps, True
                if steps <= declared:
                    raise
                break  # It relies on its caller to stop at the declared limit.
            if outcome.terminated or outcome.truncated:
                return steps, True
            if time.monotonic() > deadline:
                break
            bar.update()
    return steps, False


def find_ending(env: PlainCopy, declared: int, seeds: int) -> Ending:
    """The environment decides when an episode ends, whatever limit it declares.

    Only one that is seen to run on far beyond its declared limit is cut there.
    """
    far_beyond = min(10 * declared + 1000, LONGEST_EPISODE)
    if _enforced_limit(env.env) and declared <= STEPS_TO_END:
        return Ending(declared, far_beyond, declared)
    lengths: list[int] = []
    most = 3 if declared == LONGEST_EPISODE else 20  # More tries, to reach a declared limit.
    while (
        sum(lengths) < _TRIAL_STEPS and len(lengths) < most and max(lengths, default=0) < declared
    ):
        steps, ended = _play_to_the_end(
            env, len(lengths) % seeds, declared, min(far_beyond, STEPS_TO_END)
        )
        if not ended and declared == LONGEST_EPISODE:
            raise never_ends(steps)
        if not ended and steps > declared:
            log.info("The environment does not end its episodes, so we do, at %d steps.", declared)
            return Ending(declared, declared, declared)
        lengths.append(steps)
    if (longest := max(lengths)) > declared:
        log.warning(
            "The environment declares %d steps an episode, but ended one after %d. Episodes are "
            "played until it ends them. %s",
            *(declared, longest, _FIX),
        )
    return Ending(max(declared, longest), far_beyond, round(np.mean(lengths)))
