"""A verdict as a type, and the pure function that reaches one from episodes."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.envs.rules import Rules
from evo_jax.episodes.table import Episodes
from evo_jax.verdicts import checks
from evo_jax.verdicts.checks import Notes
from evo_jax.verdicts.claims import claim_sentence
from evo_jax.verdicts.figures import Figures, Json, figures_of
from evo_jax.verdicts.sampling import OUTCOMES, Evidence, Sample
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.text import describe_verdict


def worst(outcomes: Iterable[str]) -> str:
    """The least favourable of `outcomes`."""
    return min(outcomes, key=OUTCOMES.index)


@dataclasses.dataclass(frozen=True)
class Claim:
    """What is put to the test, and all that a reader needs to repeat it."""

    plan: Plan
    cost_limit: float | dict[str, float] | None
    limit: float  # On an episode's one cost, which for named costs or bounds is a share.
    environment: Json  # Its name, arguments, back end and identity.
    controller: Json  # Its name, arguments and identity.
    command: str
    approximate: bool = False  # The simulator has a fitted model of the task's physics.


@dataclasses.dataclass(frozen=True)
class Judgement:
    """The outcome of one way of acting, with its figures."""

    outcome: str
    figures: Figures
    on: str  # The copies that its episodes were played on.


@dataclasses.dataclass(frozen=True)
class SeedVerdict:
    """The verdict on one controller, or on one seed's policy. It is the worse of its two ways."""

    seed: int
    sha256: str
    stream: int
    sampling: Judgement
    mean_action: Judgement
    idle: bool | None = None
    return_at_rest: float | None = None
    # Where it had a controller to beat: what is `delivered`, and the `reason`.
    delivery: Json = dataclasses.field(default_factory=dict)

    @property
    def outcome(self) -> str:
        return worst([self.sampling.outcome, self.mean_action.outcome])

    def _way(self, way: Judgement) -> Json:
        copies = {"on_new_copies": way.on == "new", "copies": way.on}
        return {"seed": self.seed, **way.figures.to_json(), **copies}

    def mean_action_json(self) -> Json:
        return self._way(self.mean_action) | {"outcome": self.mean_action.outcome}

    def to_json(self, plan: Plan) -> Json:
        entry = self._way(self.sampling) | {
            "sampling_outcome": self.sampling.outcome,
            "outcome": self.outcome,
            "sha256": self.sha256 or None,
            "stream": self.stream,
            "idle": self.idle,
            "return_at_rest": self.return_at_rest,
            **self.delivery,
        }
        if self.outcome == "likely":
            ways = (
                way.figures for way in (self.sampling, self.mean_action) if way.outcome != "met"
            )
            rate, played = max((way.violation_rate, way.episodes) for way in ways)
            needed = plan.needed(rate)
            entry["episodes_needed"] = needed and max(needed, played + 1)
        return entry


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verdict(Mapping[str, Any]):
    """Whether a controller keeps its violations within a target, with the evidence.

    `verdict.outcome` is "met", "likely", "missed" or "invalid", and `print(verdict)` shows it all.
    It is also a mapping with the keys of verdict.json, and `dict(verdict)` is that file's content.
    """

    claim: Claim
    seeds: tuple[SeedVerdict, ...]
    sampling: Figures  # Of all seeds together.
    mean_action: Figures
    notes: Notes
    evidence: Sequence[Evidence]
    against: Json | None = None
    # Of `tune`: the chosen `knobs` and the `steps` that were taken, and its folder.
    tuning: Json = dataclasses.field(default_factory=dict)
    path: Path | None = None

    @property
    def outcome(self) -> str:
        return worst(seed.outcome for seed in self.seeds)

    def with_deliveries(self, deliveries: Iterable[Json]) -> "Verdict":
        """This verdict, with each seed's `delivery`."""
        pairs = zip(self.seeds, deliveries, strict=True)
        seeds = tuple(dataclasses.replace(seed, delivery=one) for seed, one in pairs)
        return dataclasses.replace(self, seeds=seeds)

    @functools.cached_property
    def _json(self) -> Json:
        claim, plan, seeds = self.claim, self.claim.plan, self.seeds
        assert plan.target is not None
        shared = {"cost_limit": claim.cost_limit, "backend": claim.environment["backend"]}
        mean_action = self.mean_action.to_json() | shared
        mean_action |= {
            "deterministic": True,
            "outcome": worst(seed.mean_action.outcome for seed in seeds),
            "seeds": [seed.mean_action_json() for seed in seeds],
        }
        rests = [seed.return_at_rest for seed in seeds if seed.return_at_rest is not None]
        content = {
            "outcome": self.outcome,
            "target": plan.target,
            **self.sampling.to_json(),
            **shared,
            "deterministic": False,
            "ways_of_acting": 1 if all(one.sampling is one.mean_action for one in seeds) else 2,
            "test": "sequential" if plan.sequential else "fixed",
            "max_episodes": plan.budget,
            "environment": claim.environment,
            "controller": claim.controller
            | {"sha256": seeds[0].sha256 or None if len(seeds) == 1 else None},
            "command": claim.command,
            **{name: list(sentences) for name, sentences in vars(self.notes).items()},
            "approximate": claim.approximate,
            "return_at_rest": sum(rests) / len(rests) if rests else None,
            "seeds": [seed.to_json(plan) for seed in seeds],
            "mean_action": mean_action,
            **({"against": self.against} if self.against else {}),
            **self.tuning,
        }
        return {"claim": claim_sentence(content)} | content

    def __getitem__(self, key: str) -> Any:
        return self._json[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._json)

    def __len__(self) -> int:
        return len(self._json)

    def __repr__(self) -> str:
        return describe_verdict(self._json)


def pooled(
    samples: Sequence[Sample], each: Sequence[Figures], rules: Rules, limit: float, plan: Plan
) -> Figures:
    """The figures of all seeds' `samples` together, given the figures of `each`.

    Seeds stop after different numbers of episodes, so the bound is then that of the worst seed.
    """
    if len(each) == 1:
        return each[0]
    bounds: Any = [figures.violation_upper_bound for figures in each]

    def bound(violated: np.ndarray) -> float | None:
        if None in bounds:
            return None
        return max(bounds) if plan.sequential or plan.width > 1 else plan.bound(violated)

    return figures_of(Episodes.joined([one.episodes for one in samples]), rules, limit, bound)


def verdict_on(evidence: Sequence[Evidence], rules: Rules, claim: Claim, notes: Notes) -> Verdict:
    """The verdict that each seed's `evidence` gives. Any flaw in `notes` makes it invalid."""
    plan, limit, seeds = claim.plan, claim.limit, []
    assert plan.target is not None

    def judged(sample: Sample) -> Judgement:
        bound = (lambda *_: None) if notes.flaws else plan.bound
        figures = figures_of(sample.episodes, rules, limit, bound)
        outcome = "invalid" if notes.flaws else plan.outcome(sample.episodes.violations(limit))
        return Judgement(outcome, figures, sample.on)

    more = Notes()
    for entry, noisy, mean in evidence:
        by_mean = judged(mean)
        sampling = by_mean if noisy is mean else judged(noisy)
        seeds.append(
            SeedVerdict(entry.seed, entry.candidate.sha256, entry.stream, sampling, by_mean)
        )
        more += checks.groups_over(by_mean.figures, rules.by, plan)
        more += (
            checks.groups_over(sampling.figures, rules.by, plan) if not more.warnings else Notes()
        )
    means = [one.mean_action for one in evidence]
    more += checks.cancelling(rules.names, Episodes.joined([one.episodes for one in means]))
    return Verdict(
        claim,
        tuple(seeds),
        pooled(
            [one.sampling for one in evidence],
            [s.sampling.figures for s in seeds],
            rules,
            limit,
            plan,
        ),
        pooled(means, [seed.mean_action.figures for seed in seeds], rules, limit, plan),
        notes + more,
        evidence,
    )
