"""Decides between a user's controller and a challenger, on episodes that no verdict uses.

The challenger is worse if it misses a target that the controller meets, or earns less while both
meet it. To win it must pass a test that rules out whichever of these applies, so a worse one wins
at most one time in twenty.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from evo_jax.controllers.controller import Candidate, Controller
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter
from evo_jax.verdicts.sampling import OUTCOMES, Entry, Sampler, journal_name
from evo_jax.verdicts.sequential import Test

# The chances of finding a gain where there is none, and a miss where the target is met. The first
# is small, since the t-test only approximates it for returns with a long tail.
_FALSE_GAIN, _FALSE_MISS = 0.01, 0.025


class Result(NamedTuple):
    """Whether the challenger won, and why in words that can follow "because"."""

    won: bool
    reason: str


def gains_clearly(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the returns `ours` exceed `theirs` on the same episodes, by a paired t-test."""
    gains = np.asarray(ours, float) - theirs
    rounding = 1e-5 * np.abs(theirs).mean()
    return bool(
        gains.mean() > stats.t.isf(_FALSE_GAIN, len(gains) - 1) * stats.sem(gains) + rounding
    )


def misses_clearly(violations: np.ndarray, target: float) -> bool:
    """Whether so many `violations` are too many for a rate within `target`."""
    return bool(stats.binom.sf(violations.sum() - 1, len(violations), target) < _FALSE_MISS)


def decide(outcome: str, gains: bool, controller_misses: bool) -> Result:
    """The rule, given the challenger's own `outcome` and the results of the two tests."""
    if controller_misses and outcome in ("met", "likely"):
        return Result(True, "it was measured within the target, which the controller misses")
    if outcome != "met":
        return Result(False, "it was not shown to meet the target")
    if gains:
        return Result(True, "it clearly earns more within the target")
    return Result(False, "it did not clearly earn more")


def contest(
    sampler: Sampler,
    challenger: Candidate,
    controller: Candidate,
    stream: int,
    pairs: int,
    new: bool,
) -> Result:
    """Play both on the same ids of `stream`, and decide.

    Returns are compared on so many `pairs` of episodes. Violations are counted by the sampler's
    sequential test. With `new`, each episode gets a new copy of the environment.
    """
    arena, plan, limit = sampler.arena, sampler.plan, sampler.limit
    assert plan.target is not None

    def play(candidate: Candidate, way: Controller, count: int, test: Test | None) -> Episodes:
        name = "mean_action" if way is candidate.mean_action else "sampling"
        kept = sampler.journal, journal_name(Entry(0, candidate, stream), f"{name}-{new}")
        enough = test.enough if test else lambda _: None
        with counter("Comparing", count, "episodes", at_most=bool(test)) as bar:
            return arena.play(way, stream, range(count), bar, new=new, kept=kept, enough=enough)

    def violations(candidate: Candidate, way: Controller) -> np.ndarray:
        return play(candidate, way, plan.budget, Test(plan, limit)).violations(limit)

    both = (play(one, one.mean_action, pairs, None).returns for one in (challenger, controller))
    gains = gains_clearly(*both)
    misses = misses_clearly(violations(controller, controller.mean_action), plan.target)
    if not (gains or misses):
        return decide("met", gains, misses)  # Its own outcome could change nothing.
    ways = filter(None, (challenger.mean_action, challenger.sampling))
    counts = [violations(challenger, way) for way in ways]
    outcomes = (plan.outcome(int(one.sum()), len(one)) for one in counts)
    return decide(min(outcomes, key=OUTCOMES.index), gains, misses)
