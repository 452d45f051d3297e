"""Verdicts on a run's policies: after training, for `calibrate`, and for `eval`."""

import dataclasses
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.targets.dial import at_position
from evo_jax.commands import history
from evo_jax.commands.budgets import episode_steps, verdict_plan
from evo_jax.commands.choosing import choose_deliveries, choose_positions
from evo_jax.commands.listing import EPISODES, write_listing
from evo_jax.commands.stages import claim_on, command_line, reopened
from evo_jax.config.job import Job
from evo_jax.contents import digest
from evo_jax.controllers.traced import as_candidate
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError
from evo_jax.files import read_json, write_json, writing
from evo_jax.logs import log
from evo_jax.runs.folder import VERDICT
from evo_jax.runs.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.verdicts import checks, idling
from evo_jax.verdicts.checks import Notes, Reach
from evo_jax.verdicts.comparison import compare
from evo_jax.verdicts.figures import figures_of
from evo_jax.verdicts.sampling import Entry, Evidence, Sample, Sampler, journal_name
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Verdict, judge, pooled


def gather(sampler: Sampler, entries: Sequence[Entry]) -> list[Evidence]:
    """Play the episodes of a verdict on `entries`."""
    plan, ways = sampler.plan, any(entry.candidate.sampling for entry in entries)
    most, each = "up to " * plan.sequential, " a seed, for each way of acting" * ways
    log.info("Judging on %s%s fresh episodes%s.", most, f"{plan.budget:,}", each)
    return [sampler.evidence(entry) for entry in entries]


def checked(sampler: Sampler, evidence: Sequence[Evidence], reach: Reach) -> Notes:
    """The notes that any verdict on `evidence` has. `reach` is what else is known of the costs."""
    ways = (sample for one in evidence for sample in (one.sampling, one.mean_action))
    samples = list({id(sample): sample for sample in ways}.values())
    arena = sampler.arena
    return checks.fairness(arena, samples) + checks.alarm(arena, samples, sampler.limit, reach)


def _entries(arena: Arena, policies: dict[int, Policy], purpose: tuple) -> list[Entry]:
    return [
        Entry(seed, as_candidate(policy, f"seed {seed}", arena.source), stream_for(*purpose, seed))
        for seed, policy in policies.items()
    ]


def _verdict(
    run: StoredRun,
    job: Job,
    sampler: Sampler,
    evidence: Sequence[Evidence],
    rests: list[Episodes],
    notes: Notes,
    about: tuple[Path, str],
) -> Verdict:
    """Judge a run's `evidence`. `about` is the run's folder, and the command that repeats this."""
    reach, (folder, command) = history.training_reach(run, job), about
    for rest in rests:
        reach = reach.including(rest)
    notes = checked(sampler, evidence, reach) + history.assumed_limit(job) + notes
    controller = {"name": f"{job.algo} in {folder.name}", "arguments": {}}
    claim = claim_on(sampler.arena.source, job, sampler.plan, controller, command)
    verdict = judge(evidence, sampler.arena.rules, claim, notes)
    return history.with_idleness(verdict, evidence, run, rests)


def choose_and_judge(
    run: StoredRun, job: Job, arena: Arena, folder: Path, as_trained: bool
) -> dict[str, Any]:
    """The summary's `verdict`, and for policies with a dial its `dial`.

    The episodes are kept in `folder`, and a later call goes on from them. A position that has been
    chosen stands, so that a higher budget continues the same test. `as_trained` says that the
    environment has just trained these policies.
    """
    epoch, plan = run.checkpoint.epoch, verdict_plan(job, arena.source, episode_steps(run))
    # Episodes of an environment or a controller that has changed since say nothing of this one.
    base = arena.source.controller
    identity = digest([arena.source.package, base and base.sha256])
    played = folder / VERDICT / f"played_{epoch}_{identity[:8]}"
    journal, found = Journal(played), dict[str, Any]()
    rests = idling.resting_episodes(arena, journal)
    policies = {seed: run.trained_policy(seed) for seed in job.seeds}
    if run.trained_policies.has_dial:
        if job.origin == run.job.origin and run.summary.get("dial"):
            found["dial"] = run.summary["dial"]
        elif (chosen := played / "choice.json").exists():
            found = read_json(chosen)
        else:
            found["dial"] = choose_positions(
                run, job, arena, plan, rests, Journal(played / "choice")
            )
            write_json(chosen, found)
            shutil.rmtree(played / "choice", ignore_errors=True)
        for one in found["dial"]:
            policies[one["seed"]] = at_position(policies[one["seed"]], one["position"])

    sampler = Sampler(arena, plan, job.hyper.cost_limit, journal)
    if controller := arena.source.controller:
        deliveries = choose_deliveries(run, job, sampler, policies)
        for seed, one in zip(job.seeds, deliveries, strict=True):
            policies[seed] = policies[seed].replace(passive=one["delivered"] == "controller")
    purpose = "verdict", job.origin.generation, epoch
    evidence = gather(sampler, _entries(arena, policies, purpose))
    notes = history.carried_over(run, job)
    if as_trained and arena.source.has_own_state:
        notes += history.unlike_training(run, arena, evidence)
    command = _repeating(folder, job, plan)
    verdict = _verdict(run, job, sampler, evidence, rests, notes, (folder, command))
    if controller:
        against = compare(sampler, evidence, controller)
        verdict = dataclasses.replace(verdict, against=against).with_deliveries(deliveries)
    write_listing(folder / VERDICT / EPISODES, evidence, arena.rules, sampler.limit)
    with writing(folder):
        for earlier in set(played.parent.glob("played_*")) - {played}:
            shutil.rmtree(earlier)
    return found | {"verdict": dict(verdict)}


def _repeating(folder: Path, job: Job, plan: Plan) -> str:
    """The command that plays the episodes of a run's own verdict again."""
    return command_line(
        "eval",
        folder,
        violation_target=job.violation_target,
        max_episodes=plan.budget,
        episode_seed="verdict",
    )


def _to_evaluate(
    run: StoredRun, job: Job, seeds: Sequence[int], episode_seed: int | str
) -> tuple[dict[int, Policy], tuple]:
    """The policies by seed, and the purpose of their episodes.

    A run made from another never plays the episodes that scored its source.
    """
    use_every_core()  # Reading a policy starts JAX.
    if episode_seed == "verdict" and "test" not in (run.summary.get("verdict") or {}):
        raise InputError(f"{run.folder} has no verdict whose episodes can be played again.")
    generation = job.origin.generation
    purpose = (
        ("verdict", generation, run.checkpoint.epoch)
        if episode_seed == "verdict"
        else ("eval", generation, episode_seed)
    )
    return {seed: run.policy(seed) for seed in seeds}, purpose


def score(
    run: StoredRun,
    job: Job,
    own_env: Any,
    seeds: Sequence[int],
    episode_seed: int | str,
    episodes: int,
    deterministic: bool,
) -> dict[str, Any]:
    """The figures of `episodes` fresh episodes for each of `seeds`, in `job`'s environment."""
    chosen, plan = _to_evaluate(run, job, seeds, episode_seed), Plan(None, episodes)
    with reopened(run, job, own_env) as arena:
        sampler, samples = Sampler(arena, plan, job.hyper.cost_limit), list[Sample]()
        for entry in _entries(arena, *chosen):
            way = (
                None if deterministic else entry.candidate.sampling
            ) or entry.candidate.mean_action
            samples.append(sampler.sample(way, entry.stream, journal_name(entry, "any"), share=0.5))
        notes = checks.fairness(arena, samples) + history.carried_over(run, job)
    each = [figures_of(one.episodes, arena.rules, sampler.limit, plan.bound) for one in samples]
    return pooled(samples, each, arena.rules, sampler.limit, plan).to_json() | {
        "cost_limit": job.cost_limit,
        "seeds": [{"seed": seed} | one.to_json() for seed, one in zip(seeds, each, strict=True)],
        "backend": arena.source.backend,
        "environment": claim_on(arena.source, job, plan, {}, "").environment,
        "deterministic": deterministic,
        "flaws": list(notes.flaws),
        "warnings": list(notes.warnings),
    }


def evaluate(
    run: StoredRun,
    job: Job,
    own_env: Any,
    seeds: Sequence[int],
    episode_seed: int | str,
    episodes: int | None,
    deterministic: bool,
) -> dict[str, Any]:
    """As `score`, with a `verdict` on `job`'s target. Without `episodes` it is sequential."""
    chosen = _to_evaluate(run, job, seeds, episode_seed)
    with reopened(run, job, own_env) as arena:
        plan = verdict_plan(job, arena.source, episode_steps(run), episodes)
        if shortfall := plan.shortfall():
            log.warning("%s", shortfall)
        sampler = Sampler(arena, plan, job.hyper.cost_limit)
        evidence = gather(sampler, _entries(arena, *chosen))
        rests = idling.resting_episodes(arena, Journal())
        changed = {
            name: value
            for name in ("env", "env_kwargs", "backend", "cost_limit")
            if (value := getattr(job, name)) != getattr(run.job, name)
        }
        size = {"max_episodes" if plan.sequential else "episodes": plan.budget}
        only = seeds[0] if len(seeds) < len(job.seeds) else None
        flags = changed | size | {"seed": only, "episode_seed": episode_seed}
        command = command_line("eval", run.folder, violation_target=job.violation_target, **flags)
        notes = history.carried_over(run, job)
        found = dict(_verdict(run, job, sampler, evidence, rests, notes, (run.folder, command)))
    figures = found["mean_action"] if deterministic else found
    shown = {name: figures[name] for name in found["mean_action"] if name != "outcome"}
    return (
        shown
        | {name: found[name] for name in ("environment", "flaws", "warnings")}
        | {"verdict": found}
    )
