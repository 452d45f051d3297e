"""Decides between a user's controller and a challenger.

The challenger is worse if it misses a target that the controller meets, or earns less while both
meet it. It can win in two ways. By being `met` and earning more, a worse one wins at most 4% of the
time. By the controller's seeming to miss the target, it wins at most 1% of the time. A controller
that is rougher than the user allows loses to any challenger that is `met`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from evo_jax.envs.controller import Candidate, Controller
from evo_jax.envs.roughness import roughness_limit
from evo_jax.episodes.loop import EpisodeError
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter
from evo_jax.verdicts import idling
from evo_jax.verdicts.sampling import OUTCOMES, Entry, Sampler, journal_name
from evo_jax.verdicts.sequential import USUAL_VIOLATIONS, Test, is_clearly_over
from evo_jax.verdicts.statistics import batch_means
from evo_jax.verdicts.verdict import Verdict

# The chances of a wrong `met`, of a miss where the target is met, and of a gain where there is
# none. The last is small, since the t-test only approximates it for long tails.
_FALSE_MET, _FALSE_MISS, _FALSE_GAIN = 0.04, 0.01, 0.01
_FEWEST_PAIRS = 200
_STRETCH = 16  # Consecutive episodes of a search or a training, whose controllers are alike.
_GAINS = "it clearly earns more within the target"


class Result(NamedTuple):
    """Whether the challenger won, and why in words that can follow "because"."""

    won: bool
    reason: str


def gains_clearly(ours: np.ndarray, theirs: np.ndarray, charge: float = 0.0) -> bool:
    """Whether the returns `ours` exceed `theirs` by more than `charge`, in a paired t-test."""
    gains = np.asarray(ours, float) - theirs - charge
    rounding = 1e-5 * np.abs(theirs).mean()
    return bool(
        gains.mean()
        > scipy.stats.t.isf(_FALSE_GAIN, len(gains) - 1) * scipy.stats.sem(gains) + rounding
    )


def unseen_losses(ours: np.ndarray, theirs: np.ndarray, seen: np.ndarray) -> float:
    """What rare losses that are not among the returns `ours` may take from their mean.

    `seen` has the returns of other versions of the challenger, in the order of its search or its
    training. A stretch of them counts if it usually earns what the controller does in `theirs`.
    Its larger losses are charged at the rate at which they came, with one more of the largest,
    since so few say little of a rate. If that is more than `ours` leave possible, only the largest
    are, so that many small losses cannot hide a few large ones.
    """
    stretches = seen[len(seen) % _STRETCH :].reshape(-1, _STRETCH)
    usual = np.median(stretches, axis=1, keepdims=True)
    losses = (usual - stretches)[usual[:, 0] >= np.median(theirs)]
    larger = np.sort(losses[losses > np.median(ours) - ours.min()])[::-1]
    larger = np.append(larger[:1], larger)
    most = math.ceil(-math.log(_FALSE_GAIN) / len(ours) * losses.size)
    return float(larger[:most].sum() / max(losses.size, 1))


def _doubling(first: int, last: int) -> list[int]:
    """`first`, twice that, and so on up to `last`."""
    return [
        min(first << n, max(first, last)) for n in range(((last - 1) // first).bit_length() + 1)
    ]


def contest(
    sampler: Sampler,
    challenger: Candidate,
    controller: Candidate,
    stream: int,
    on: str,
    seen: np.ndarray,
    max_roughness: float | None = None,
) -> Result:
    """Play both on the same ids of `stream`, `on` those copies, and decide.

    Violations are counted within the budget of the sampler's plan. `seen` is as in `unseen_losses`.
    """
    arena, limit, target = sampler.arena, sampler.limit, sampler.plan.target
    plan = dataclasses.replace(sampler.plan, error=min(sampler.plan.error, _FALSE_MET))
    assert target is not None
    pairs = max(plan.fewest, 2 * plan.first_look, _FEWEST_PAIRS * plan.width)

    def play(
        candidate: Candidate, count: int, way: Controller | None = None, tested: bool = False
    ) -> Episodes:
        name = journal_name(Entry(0, candidate, stream), "sampling" if way else "mean_action")
        enough = Test(plan, limit).enough if tested else lambda _: None
        with counter("Comparing", count, "episodes", at_most=tested) as bar:
            way, kept = way or candidate.mean_action, (sampler.journal, name)
            return arena.play(way, stream, range(count), bar, on=on, kept=kept, enough=enough)

    def outcome(episodes: Episodes) -> str:
        return plan.outcome(episodes.violations(limit))

    def controller_misses(most: int) -> bool:
        """Its violations are counted at a few sizes, which share the chance of a false miss."""
        looks = _doubling(pairs, plan.budget)
        for count in (count for count in looks if count <= max(most, pairs)):
            violations = (played := play(controller, count)).violations(limit).sum()
            if is_clearly_over(violations, count, plan, _FALSE_MISS / len(looks)):
                return True
            if outcome(played) == "met":
                break
        return False

    def why_no_gain() -> str | None:
        """More pairs are played for as long as only the unseen losses stand in the way."""
        for count in _doubling(pairs, math.ceil(USUAL_VIOLATIONS / target)):
            ours, own = play(challenger, count).returns, play(controller, count).returns
            means = batch_means(ours, plan.width), batch_means(own, plan.width)
            if not gains_clearly(*means):
                return "it did not clearly earn more"
            if gains_clearly(*means, unseen_losses(ours, own, seen)):
                return None
        return "the rare large losses that were seen on the way to it could outweigh its gain"

    theirs, ways = (
        play(controller, pairs),
        [None, challenger.sampling][: 1 + bool(challenger.sampling)],
    )
    most = roughness_limit(max_roughness, theirs.roughness)
    try:
        ours = play(challenger, pairs)
        if (rough := max(play(challenger, pairs, way).roughness or 0.0 for way in ways)) > most:
            return Result(
                False, f"its roughness of {rough:.3g} is over the {most:.3g} of --max_roughness"
            )
        is_rough = (theirs.roughness or 0.0) > most  # Only if the user has asked for less.
        no_gain = "it need not earn more" if is_rough or controller_misses(pairs) else why_no_gain()
        if no_gain and not (is_rough or controller_misses(plan.budget)):
            return Result(False, no_gain)
        outcomes = (outcome(play(challenger, plan.budget, way, tested=True)) for way in ways)
        if (worst := min(outcomes, key=OUTCOMES.index)) == "met" and not no_gain:
            return Result(True, _GAINS)
        if worst == "missed" or not (is_rough and worst == "met" or controller_misses(plan.budget)):
            return Result(False, "it was not shown to meet the target")
    except EpisodeError as error:
        return Result(False, f"it failed: {str(error).rstrip('.')}")
    if (rest := idling.given_up_for(sampler, ours, theirs)) is not None:
        return Result(
            False,
            "all that was found within the target gives up the task: it earns "
            f"{ours.returns.mean():.4g}, where the controller earns {theirs.returns.mean():.4g} "
            f"and doing nothing {rest:.4g}",
        )
    if is_rough and worst == "met":
        return Result(True, f"the controller's roughness is over the {most:.3g} of --max_roughness")
    rates = [one.violations(limit).mean() for one in (theirs, ours)]
    return Result(
        True,
        f"the controller misses the target. On the {len(ours):,} episodes of their comparison, it "
        f"violated in {rates[0]:.2%} and this result in {rates[1]:.2%}",
    )


def deliver(results: list[Result], judged: Callable[[list[bool]], Verdict], winner: str) -> Verdict:
    """The verdict on what each seed delivers, which is called `winner` if its challenger won.

    `judged` gives the verdict, given whether each challenger won. One that won by its return, and
    then misses the target in that verdict, gives way to the controller after all.
    """
    verdict = judged([one.won for one in results])
    late = Result(False, "it won the comparison, but then missed the target in its own verdict")
    final = [
        late if one.reason == _GAINS and seed.outcome == "missed" else one
        for one, seed in zip(results, verdict.seeds, strict=True)
    ]
    verdict = verdict if final == results else judged([one.won for one in final])
    return verdict.with_deliveries(
        {"delivered": winner if won else "controller", "reason": reason} for won, reason in final
    )
