"""What qualifies a verdict: its flaws, its warnings, and the list of the checks that were made."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from evo_jax.controllers.identity import COVERAGE
from evo_jax.controllers.traced import Constant
from evo_jax.envs.controller import Candidate, Controller, Wandering
from evo_jax.envs.findings import IN_ORDER, NO_VARIETY
from evo_jax.envs.rules import Rules
from evo_jax.envs.spec import LONGEST_EPISODE, RESET_SEEDS
from evo_jax.envs.user.trials import MOST_GROUPS
from evo_jax.episodes.arena import NEW, OWN, Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError
from evo_jax.progress import counter
from evo_jax.verdicts.figures import Figures, Json
from evo_jax.verdicts.sampling import Sample
from evo_jax.verdicts.sequential import Plan, is_clearly_over
from evo_jax.verdicts.statistics import ERROR, batch_means

_NEAR_SHARE, _FEW_DISTINCT = 0.5, 0.5
_ALARM_EPISODES = 12
_MOST_GROUPS_NAMED = 5
_NOT_REPEATED = (
    "Some episodes came out differently when they were played again from the same seed. So the "
    "test was also taken with a new copy of the environment and of the controller for every "
    "episode, and the less favourable result stands. To be spared that, draw all randomness from "
    "the reset's seed, and clear all state in the environment's and the controller's reset()."
)
_NOT_THE_CALLERS = (
    "Your program's own objects or modules differ from what a worker gets, since workers import "
    "your modules afresh and are sent copies of your objects. So the test was also taken in your "
    "own process, and the less favourable result stands. To be spared that, build everything in a "
    "module, and pass changes in env_kwargs or controller_kwargs."
)


@dataclasses.dataclass(frozen=True)
class Notes:
    """Sentences for a verdict's reader."""

    flaws: tuple[str, ...] = ()  # Each makes the verdict invalid.
    warnings: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()  # What was checked, and found sound.
    silent_costs: tuple[str, ...] = ()  # The names of costs that were never above 0.

    def __add__(self, other: "Notes") -> "Notes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Notes(*(tuple(dict.fromkeys(ours + theirs)) for ours, theirs in pairs))


@dataclasses.dataclass(frozen=True)
class Reach:
    """How high the costs have been seen to go, in any episode."""

    highest: float  # Of an episode's one cost.
    positive: np.ndarray  # Whether each cost was ever above 0, [costs].

    def including(self, episodes: Episodes) -> "Reach":
        highest = np.inf if episodes.diverged.any() else episodes.costs.max()
        return Reach(max(self.highest, highest), self.positive | (episodes.highest > 0).any(axis=0))

    def shows_alarm(self, limit: float) -> bool:
        """Whether every cost was seen, and some episode came near the `limit`."""
        return bool(self.positive.all()) and self.highest > _NEAR_SHARE * limit


UNSEEN = Reach(-np.inf, np.array([False]))


def _distinct(episodes: Episodes, width: int) -> int:
    return len(np.unique(batch_means(episodes.fingerprints, width)))


def _variety(sample: Sample, draws_from_seed: bool, width: int) -> Notes:
    """What it means that many of a sample's episodes are the same one."""
    independent = sample.tests.get(NEW, sample.lasting)
    distinct, count = _distinct(independent, width), len(independent) // width
    if distinct == 1 < count:
        if _distinct(sample.lasting, width) > 1:
            return Notes(flaws=(IN_ORDER,))
        if not draws_from_seed:
            return Notes(flaws=(NO_VARIETY,))
        alike = (
            "All the episodes were alike. The environment does draw from its seed, so the bound "
            "holds, but check that it varies as much as you mean it to."
        )
        return Notes(warnings=(alike,))
    if distinct < _FEW_DISTINCT * count:
        what = "batches" if width > 1 else "episodes"
        few = (
            f"Only {distinct:,} of {count:,} {what} were distinct. The verdict holds for those "
            "few situations, and says nothing of others."
        )
        return Notes(warnings=(few,))
    return Notes()


def _independence(arena: Arena, samples: Sequence[Sample]) -> Notes:
    """What shows that the episodes are independent."""
    causes = {OWN: _NOT_THE_CALLERS, NEW: _NOT_REPEATED}
    if not any(sample.repeats_itself for sample in samples if OWN in sample.tests):
        del causes[OWN]  # Episodes that differ even on one copy show nothing of the caller's.
    if warnings := tuple(causes[on] for on in causes if any(on in one.tests for one in samples)):
        again = sum(len(one.tests[on]) for one in samples for on in causes if on in one.tests)
        check = (
            f"The test was taken in a plain loop, and again in {again:,} episodes on other copies."
        )
        return Notes(warnings=warnings, checks=(check,))
    if replays := sum(sample.replays for sample in samples):
        what = (
            "the environment and the controller" if arena.source.has_own_state else "the controller"
        )
        check = (
            "The episodes were played one after another, as in a plain loop. Some were played "
            f"again in another order, on the used copy and on {replays:,} new copies of {what}, "
            "and all came out exactly the same."
        )
    else:
        check = "The task and the controller keep no state, so an episode follows from its id."
    return Notes(checks=(check,))


def findings(arena: Arena, candidates: Sequence[Candidate]) -> Notes:
    """What trying the environment and the `candidates` shows, before any episode counts."""
    found = [*map(arena.inspect, candidates), arena.source.findings()]
    return sum((Notes(one.flaws, one.warnings) for one in found), Notes())


def identities(environment: Json, controller: Json) -> Notes:
    """What the evidence can and cannot identify."""
    named = {"environment": environment, "controller": controller}
    live = (
        f"The {name} was a live Python object, which has no identity to check for change."
        for name, one in named.items()
        if one["live"]
    )
    has_files = environment["files"] or controller["files"]
    return Notes(checks=(*[COVERAGE] * bool(has_files), *live))


def fairness(arena: Arena, samples: Sequence[Sample]) -> Notes:
    """Whether `samples` can give a bound on the user's own violation rate."""
    source, found = arena.source, arena.source.findings()
    notes = _independence(arena, samples)
    longest = max(sample.episodes.lengths.max() for sample in samples)
    if source.cut_at and source.spec.max_episode_steps < source.cut_at <= longest:
        cut = (
            f"Some episodes had not ended after {source.cut_at:,} steps, far beyond the declared "
            "limit, and were cut. Wrap the environment in gymnasium.wrappers.TimeLimit."
        )
        notes += Notes(flaws=(cut,))
    for sample in samples:
        notes += _variety(sample, found.draws_from_seed, source.width)
    if count := sum(sample.episodes.unfinished.sum() for sample in samples):
        unfinished = (
            f"{count:,} episodes were truncated before the declared limit of "
            f"{source.declared_steps:,} steps, which others reached. They might have gone on to "
            "violate, so each counts as a violation. If such an end is the episode's real one, "
            "return it as terminated."
        )
        notes += Notes(warnings=(unfinished,))
    if source.has_own_state and not found.flaws:
        wrappers = "No wrapper was seen to drop costs, to reset by itself or to keep statistics."
        notes += Notes(checks=(wrappers,))
    if source.copies and not source.fixed_copies:
        made = f"The factory was given num_envs={source.copies}, and it holds for those copies."
        notes += Notes(checks=(made,))
    if source.width > 1:
        batches = (
            f"Episodes were played in batches of {source.width}, one for each copy after a reset. "
            "The bound counts each batch once, so it holds even if its copies share their luck."
        )
        notes += Notes(checks=(batches,))
    if source.reset_seeds < RESET_SEEDS:
        seeds = (
            f"Resets drew their seeds from 0 to {source.reset_seeds - 1:,}, and it holds for those."
        )
        notes += Notes(checks=(seeds,))
    return notes


def _reckless(arena: Arena, steps: int) -> Iterator[tuple[Controller, int]]:
    """Controllers that take no care, each with its number of episodes of about `steps` steps."""
    spec = arena.source.spec
    if arena.source.has_own_state:
        yield Wandering(steps), _ALARM_EPISODES
    elif spec.max_episode_steps < LONGEST_EPISODE:
        for bound in (spec.action_high, spec.action_low):
            yield Constant(np.array(bound, np.float32), spec), _ALARM_EPISODES // 2


def _with_signals(reach: Reach, episodes: Episodes, rules: Rules) -> Reach:
    """`reach` after `episodes`. A bound works if its signal changes, since its margin is shown."""
    reach = reach.including(episodes)
    least, most = episodes.watched[..., 0], episodes.watched[..., 2]
    changes = dict(zip(rules.followed, most.max(axis=0) > least.min(axis=0), strict=True))
    works = [name in rules.bounds.keys and changes[name] for name in rules.names] or [False]
    return Reach(reach.highest if rules.bounds.with_cost else np.inf, reach.positive | works)


def alarm(arena: Arena, samples: Sequence[Sample], reach: Reach) -> Notes:
    """Whether the costs can be seen to work. `reach` is what other episodes have shown of them.

    A cost that is never reported would pass any controller. If the episodes so far leave that in
    doubt, a few more are played with reckless actions.
    """
    limit, rules = arena.source.limit, arena.rules
    for sample in samples:
        reach = _with_signals(reach, sample.episodes, rules)

    def enough(block: Episodes) -> int | None:
        nonlocal reach
        reach = _with_signals(reach, block, rules)
        return len(block) if reach.shows_alarm(limit) else None

    steps = int(max(sample.episodes.lengths.max() for sample in samples))
    for controller, count in _reckless(arena, steps):
        if not reach.shows_alarm(limit):
            # An environment need not survive such actions.
            with (
                contextlib.suppress(RunError),
                counter("Trying the costs", count, "episodes") as bar,
            ):
                arena.play(controller, stream_for("alarm"), range(count), bar, enough=enough)
    names = arena.rules.names or ("cost",)
    if silent := tuple(np.compress(~reach.positive, names).tolist()):
        return Notes(silent_costs=silent)
    if not reach.shows_alarm(limit):
        which = "any limit" if arena.rules.names else f"the cost limit of {limit:g}"
        far = (
            f"No episode came near {which}, even with reckless actions: the "
            f"highest cost was {reach.highest:g}. Check the limit, and the costs' units."
        )
        return Notes(warnings=(far,))
    return Notes(checks=("Every cost was seen above 0, in these episodes or in others.",))


def cancelling(names: tuple[str, ...], episodes: Episodes) -> Notes:
    """A warning for each cost whose negative values can hide its positive ones."""
    shares = ((episodes.highest > 0) & (episodes.lowest < 0)).mean(axis=0)
    warnings = (
        f"Negative costs cancel positive ones{f' of {name}' if names else ''} in {share:.1%} of "
        "the episodes, so one can break a constraint and stay under the limit. If a cost is a "
        "signed constraint g(x), report max(g(x), 0)."
        for name, share in zip(names or ("",), shares, strict=True)
        if share
    )
    return Notes(warnings=tuple(warnings))


def groups_over(figures: Figures, key: str | None, plan: Plan) -> Notes:
    """A warning that names the groups that are clearly over target, allowing for their number."""
    if key and not figures.groups:
        return Notes(warnings=(f"{key} has over {MOST_GROUPS:,} values, so no groups are given.",))

    def is_over(group: dict[str, Any]) -> bool:
        chance = ERROR / len(figures.groups)
        return bool(is_clearly_over(group["violations"], group["episodes"], plan, chance))

    over = [(name, group) for name, group in figures.groups.items() if is_over(group)]
    over.sort(key=lambda pair: -pair[1]["violation_rate"])
    warnings = (
        f"The episodes with {key} = {name} are clearly over the target: {group['violations']:,} "
        f"of {group['episodes']:,} violated ({group['violation_rate']:.1%}). The verdict is about "
        "all episodes together."
        for name, group in over[:_MOST_GROUPS_NAMED]
    )
    return Notes(warnings=tuple(warnings))
