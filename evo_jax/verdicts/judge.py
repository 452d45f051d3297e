"""`judge`, which every command calls for its verdict. So no check exists in only one of them."""

import dataclasses
import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from evo_jax.controllers import identity
from evo_jax.envs.controller import Candidate
from evo_jax.episodes.arena import Arena
from evo_jax.logs import log
from evo_jax.tasks.catalog import is_approximate
from evo_jax.tasks.task import Task
from evo_jax.verdicts import checks, idling
from evo_jax.verdicts.checks import UNSEEN, Notes, Reach
from evo_jax.verdicts.comparison import compare
from evo_jax.verdicts.sampling import Entry, Evidence, Sampler
from evo_jax.verdicts.verdict import Claim, Verdict, verdict_on


class FromTraining(NamedTuple):
    """What the training of a policy adds to a verdict on it. Other controllers have none."""

    reach: Reach = UNSEEN
    notes: Callable[[Sequence[Evidence]], Notes] = lambda _: Notes()
    best_returns: Mapping[int, float] = {}  # What each seed earned in its best epochs.
    best_pace: float | None = None  # The most that an episode earned for each of its steps.


def describe_environment(task: Task, arena: Arena) -> dict[str, Any]:
    """A verdict's `environment`."""
    return {
        "name": task.env,
        "arguments": task.env_kwargs or {},
        "backend": arena.source.backend,
        "evo_jax": importlib.metadata.version("evo-jax"),
        **arena.environment_identity(),
    }


def _hashed(entry: Entry, arena: Arena) -> Entry:
    """A Python controller's hash covers its name, its arguments and the files it opened."""
    candidate = entry.candidate
    if candidate.sha256 or not candidate.python.name:
        return entry
    parts = candidate.python.name, candidate.arguments, arena.identity_of(candidate)["files"]
    return entry._replace(candidate=candidate._replace(sha256=identity.digest(parts)))


def judge(
    task: Task,
    sampler: Sampler,
    entries: Sequence[Entry],
    command: str,
    against: Candidate | None = None,
    history: FromTraining = FromTraining(),  # noqa: B008
) -> Verdict:
    """Play the episodes of a test, make every check on them, and give the verdict.

    Args:
        task: the environment and its limit.
        sampler: plays that task's episodes by the plan of the test, and keeps them.
        entries: one controller, or the policies of a run's seeds.
        command: the command line that repeats this.
        against: a second controller, which plays the same episodes.
        history: what is known from training.
    """
    arena, plan, first = sampler.arena, sampler.plan, entries[0].candidate
    found = checks.findings(arena, [entry.candidate for entry in entries])
    for flaw in found.flaws:
        log.warning("%s Until then the verdict will be invalid.", flaw)
    if shortfall := plan.shortfall():
        log.warning("%s", shortfall)
    most, each = (
        "up to " * plan.sequential,
        " a seed, for each way of acting" * bool(first.sampling),
    )
    log.info("Judging on %s%s fresh episodes%s.", most, f"{plan.budget:,}", each)
    evidence = [sampler.evidence(entry) for entry in entries]
    comparison = compare(sampler, evidence, against) if against else None

    ways = (sample for one in evidence for sample in (one.sampling, one.mean_action))
    samples = list({id(sample): sample for sample in ways}.values())
    idleness, rests = idling.of_seeds(sampler, evidence, history.best_returns, history.best_pace)
    reach = history.reach
    for rest in rests:
        reach = reach.including(rest)
    notes = found + checks.fairness(arena, samples) + checks.alarm(arena, samples, reach)
    notes += history.notes(evidence)

    controller = {"name": first.name, "arguments": first.arguments} | arena.identity_of(first)
    environment = describe_environment(task, arena)
    notes += checks.identities(environment, controller)
    approximate = is_approximate(task.env, arena.source.backend)
    claim = Claim(
        plan, task.cost_limit, sampler.limit, environment, controller, command, approximate
    )
    evidence = [one._replace(entry=_hashed(one.entry, arena)) for one in evidence]
    verdict = verdict_on(evidence, arena.rules, claim, notes)
    seeds = (
        dataclasses.replace(one, **idle) for one, idle in zip(verdict.seeds, idleness, strict=True)
    )
    return dataclasses.replace(verdict, seeds=tuple(seeds), against=comparison)
