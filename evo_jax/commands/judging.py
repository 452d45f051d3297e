"""Verdicts on a run's policies: after training, for `calibrate`, and for `eval`."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.targets.dial import at_position
from evo_jax.commands import history
from evo_jax.commands.budgets import episode_steps, verdict_plan
from evo_jax.commands.choosing import choose_deliveries, choose_positions
from evo_jax.commands.listing import EPISODES, write_listing
from evo_jax.commands.stages import command_line, copies_for, reopened
from evo_jax.commands.unchanged import continue_journal
from evo_jax.controllers.traced import as_candidate
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.errors import InputError
from evo_jax.files import read_json, shown_path, write_json, writing
from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.storage.folder import VERDICT
from evo_jax.storage.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.verdicts import checks
from evo_jax.verdicts.contest import deliver
from evo_jax.verdicts.figures import figures_of
from evo_jax.verdicts.judge import describe_environment, judge
from evo_jax.verdicts.sampling import Entry, Sample, Sampler, journal_name
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Verdict, pooled


def _entries(
    arena: Arena, job: Job, folder: Path, policies: dict[int, Policy], purpose: tuple
) -> list[Entry]:
    name = f"{job.algo} in {folder.name}"
    return [
        Entry(
            seed,
            as_candidate(one, name, arena.source)._replace(arguments={}),
            stream_for(*purpose, seed),
        )
        for seed, one in policies.items()
    ]


def _plan(run: StoredRun, job: Job, arena: Arena, episodes: int | None = None) -> Plan:
    given = job.violation_target, job.total_steps, job.max_episodes
    return verdict_plan(*given, arena.source, episode_steps(run), episodes)


def choose_and_judge(
    run: StoredRun, job: Job, arena: Arena, folder: Path, as_trained: bool
) -> dict[str, Any]:
    """The summary's `verdict`, and for policies with a dial its `dial`.

    The episodes are kept in `folder`, and a later call goes on from them. A position that has been
    chosen stands, so that a higher budget continues the same test. `as_trained` says that the
    environment has just trained these policies.
    """
    epoch, controller = run.checkpoint.epoch, arena.source.controller
    played = folder / VERDICT / f"played_{epoch}"
    sampler, found = Sampler(arena, _plan(run, job, arena), Journal(played)), dict[str, Any]()
    if file := continue_journal(sampler.journal, arena.identities, folder):
        log.info("%s has changed, so the episodes that were kept are played again.", file)
        shutil.rmtree(played)
    if controller:
        arena.inspect(controller)
    policies = {seed: run.trained_policy(seed) for seed in job.seeds}
    if run.trained_policies.has_dial:
        if job.origin == run.job.origin and run.summary.get("dial"):
            found["dial"] = run.summary["dial"]
        elif (chosen := played / "choice.json").exists():
            found = read_json(chosen)
        else:
            found["dial"] = choose_positions(run, job, sampler, Journal(played / "choice"))
            write_json(chosen, found)
            shutil.rmtree(played / "choice", ignore_errors=True)
        for one in found["dial"]:
            policies[one["seed"]] = at_position(policies[one["seed"]], one["position"])
    flags = {"violation_target": job.violation_target, "max_episodes": sampler.plan.budget}
    command = command_line("eval", shown_path(folder), **flags, episode_seed="verdict")
    trained = history.of_run(run, job, arena if as_trained else None)

    def judged(policies: dict[int, Policy]) -> Verdict:
        entries = _entries(arena, job, folder, policies, ("verdict", job.origin.generation, epoch))
        return judge(job, sampler, entries, command, controller, trained)

    def with_winners(won: list[bool]) -> Verdict:
        pairs = zip(policies.items(), won, strict=True)
        return judged({seed: one.replace(passive=not wins) for (seed, one), wins in pairs})

    if controller:
        results = choose_deliveries(run, job, sampler, policies)
        verdict = deliver(results, with_winners, "correction")
    else:
        verdict = judged(policies)
    write_listing(folder / VERDICT / EPISODES, verdict.evidence, arena.rules, sampler.limit)
    with writing(folder):
        for earlier in set(played.parent.glob("played_*")) - {played}:
            shutil.rmtree(earlier)
    return found | {"verdict": dict(verdict)}


def _to_evaluate(
    run: StoredRun, job: Job, seeds: Sequence[int], episode_seed: int | str
) -> tuple[dict[int, Policy], tuple]:
    """The policies by seed, and the purpose of their episodes.

    A run made from another never plays the episodes that scored its source.
    """
    use_every_core()  # Reading a policy starts JAX.
    if episode_seed == "verdict" and not (run.summary.get("verdict") or {}).get("test"):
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
    chosen = _to_evaluate(run, job, seeds, episode_seed)
    with reopened(run, job, own_env) as arena:
        plan = Plan(None, episodes, width=arena.rules.width)
        sampler, samples = Sampler(arena, plan), list[Sample]()
        entries = _entries(arena, job, run.folder, *chosen)
        notes = checks.findings(arena, [entry.candidate for entry in entries])
        for entry in entries:
            way = (
                None if deterministic else entry.candidate.sampling
            ) or entry.candidate.mean_action
            samples.append(sampler.sample(way, entry.stream, journal_name(entry, "any"), share=0.5))
        notes += checks.fairness(arena, samples) + history.carried_over(run, job)
    each = [figures_of(one.episodes, arena.rules, sampler.limit, plan.bound) for one in samples]
    return pooled(samples, each, arena.rules, sampler.limit, plan).to_json() | {
        "cost_limit": job.cost_limit,
        "seeds": [{"seed": seed} | one.to_json() for seed, one in zip(seeds, each, strict=True)],
        "backend": arena.source.backend,
        "environment": describe_environment(job, arena),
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
    copies = copies_for(job.violation_target, None if episode_seed == "verdict" else episodes)
    with reopened(run, job, own_env, copies=copies) as arena:
        plan = _plan(run, job, arena, episodes)
        changed = {
            name: value
            for name in ("env", "env_kwargs", "backend", "cost_limit", "bounds")
            if (value := getattr(job, name)) != getattr(run.job, name)
        }
        size = {"max_episodes" if plan.sequential else "episodes": plan.budget}
        only = seeds[0] if len(seeds) < len(job.seeds) else None
        flags = changed | size | {"seed": only, "episode_seed": episode_seed}
        command = command_line(
            "eval", shown_path(run.folder), violation_target=job.violation_target, **flags
        )
        entries, trained = _entries(arena, job, run.folder, *chosen), history.of_run(run, job)
        found = dict(judge(job, Sampler(arena, plan), entries, command, history=trained))
    figures = found["mean_action"] if deterministic else found
    shown = {name: figures[name] for name in found["mean_action"] if name != "outcome"}
    return (
        shown
        | {name: found[name] for name in ("environment", "flaws", "warnings")}
        | {"verdict": found}
    )
