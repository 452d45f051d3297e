"""Recognises a controller that is safe by doing next to nothing."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from evo_jax.controllers.traced import Constant
from evo_jax.envs.actions import resting
from evo_jax.envs.controller import Controller, Resting
from evo_jax.envs.spec import LONGEST_EPISODE
from evo_jax.envs.structure import flatten
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.loop import EpisodeError
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter
from evo_jax.verdicts.sampling import Evidence, Sampler
from evo_jax.verdicts.statistics import half_width

_HOST_EPISODES, _DEVICE_EPISODES = 20, 500
# On a slow plant, so many episodes of rest do if they are so many standard errors from a return.
_EARLY_LOOKS = ((3, 10), (8, 3))
_SHARE_OF_BEST, _CLEARLY = 0.25, 0.01


def is_idle(earned: float, half_width: float | None, resting: np.ndarray, best: float) -> bool:
    """Whether a mean return is little more than the `resting` returns of doing nothing.

    Little is within three standard errors of those, or under a quarter of what `best` adds.
    """
    gain = earned - resting.mean() - (half_width or 0.0)
    return bool(gain <= max(3 * scipy.stats.sem(resting), _SHARE_OF_BEST * (best - resting.mean())))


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


def resting_episodes(sampler: Sampler, longest: int, count: int | None = None) -> list[Episodes]:
    """Episodes of the middle action, and then of the action nearest to zero if that is another.

    Where they might never end, they stop at ten times the `longest` episode of a controller. An
    action that the environment cannot stand is left out.
    """
    arena, source = sampler.arena, sampler.arena.source
    spec, space = dataclasses.replace(source.spec, correction=0.0), source.example[1]
    ids = range(count or (_DEVICE_EPISODES if source.is_fast else _HOST_EPISODES))
    actions = {str(resting(space, middle)): middle for middle in (False, True)}
    steps = 10 * longest if spec.max_episode_steps == LONGEST_EPISODE else LONGEST_EPISODE
    rests = []
    for middle in sorted(actions.values(), reverse=True):
        controller: Controller = Resting(middle, steps)
        if not source.has_own_state:
            action = flatten(np, spec.action_structure, resting(space, middle))
            controller = Constant(np.array(action, np.float32), spec)
        kept = sampler.journal, f"rest-{middle}"
        with (
            contextlib.suppress(EpisodeError),
            counter("Playing at rest", len(ids), "episodes") as bar,
        ):
            rests.append(arena.play(controller, stream_for("rest"), ids, bar, kept=kept))
    return rests


def of_seeds(
    sampler: Sampler,
    evidence: Sequence[Evidence],
    best: Mapping[int, float],
    best_pace: float | None,
) -> tuple[list[dict[str, Any]], list[Episodes]]:
    """Whether each seed is `idle`, with the `return_at_rest`, and the episodes of resting.

    A seed is compared with a way of resting that is about as safe. `best` has the returns of the
    seeds' best training, and `best_pace` the most that it earned in a step, if there was any.
    """
    samples, limit = [one.sampling.episodes for one in evidence], sampler.limit
    longest = int(max(played.lengths.max() for played in samples))
    least = min(played.returns.mean() - (half_width(played.returns) or 0) for played in samples)
    for count, far in () if best or sampler.arena.source.is_fast else _EARLY_LOOKS:
        rests = resting_episodes(sampler, longest, count)
        if all(abs(least - x.returns.mean()) > far * scipy.stats.sem(x.returns) for x in rests):
            break
    else:
        rests = resting_episodes(sampler, longest)
    found: list[dict[str, Any]] = []
    for (entry, sample, _), played in zip(evidence, samples, strict=True):
        bound = sampler.plan.bound(played.violations(limit))
        rest = safe_rest(rests, limit, max(sampler.plan.target or 0, bound))
        idle = bool(
            rests and best_pace is not None and only_survives(sample.lasting, rests[-1], best_pace)
        )
        if rest is not None:
            # Training starts from the middle action. If that is unsafe, so was its best return.
            reference = best.get(entry.seed, -np.inf) if rest is rests[0] else -np.inf
            earned = played.returns.mean(), half_width(played.returns)
            idle = idle or is_idle(*earned, rest.returns, reference)
        at_rest = float((rest or rests[0]).returns.mean()) if rests else None
        found.append({"idle": idle, "return_at_rest": at_rest})
    return found, rests


def given_up_for(sampler: Sampler, ours: Episodes, theirs: Episodes) -> float | None:
    """The return of doing nothing, if the episodes `theirs` do the task and `ours` give it up."""
    rests = resting_episodes(sampler, int(theirs.lengths.max()))
    if (rest := min((one.returns for one in rests), key=np.mean, default=None)) is None:
        return None
    theirs_idle = is_idle(theirs.returns.mean(), half_width(theirs.returns), rest, -np.inf)
    gives_up = ours.returns.mean() - rest.mean() <= _SHARE_OF_BEST * (
        theirs.returns.mean() - rest.mean()
    )
    return float(rest.mean()) if gives_up and not theirs_idle else None


def safe_rest(rests: list[Episodes], limit: float, rate: float) -> Episodes | None:
    """The first of `rests` that does not clearly violate more often than `rate`."""
    for rest in rests:
        if scipy.stats.binom.sf(rest.violations(limit).sum() - 1, len(rest), rate) > _CLEARLY:
            return rest
    return None
