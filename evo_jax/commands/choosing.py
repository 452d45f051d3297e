"""Chooses each seed's position on its dial, for a violation target, and what is delivered."""

import itertools
from typing import Any

import numpy as np

from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.targets.dial import at_position
from evo_jax.commands.budgets import choice_aim, choice_episodes, episode_steps
from evo_jax.controllers.traced import as_candidate, policy_sha256
from evo_jax.envs.roughness import AIMED_SHARE
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.progress import counter
from evo_jax.storage.stored import StoredRun
from evo_jax.verdicts import choice, idling
from evo_jax.verdicts.contest import Result, contest
from evo_jax.verdicts.sampling import Sampler, fairest_copies
from evo_jax.verdicts.statistics import half_width, rate_interval


def point(position: float, trials: choice.Trials) -> dict[str, Any]:
    """The figures of one position, as a summary holds them."""
    episodes, violations = len(trials.returns), int(trials.violations.sum())
    return {
        "position": position,
        "episodes": episodes,
        "return": float(trials.returns.mean()),
        "return_half_width": half_width(trials.returns),
        "violation_rate": violations / episodes,
        "violation_interval": rate_interval(violations, episodes),
    }


def choose_positions(
    run: StoredRun, job: Job, sampler: Sampler, journal: Journal
) -> list[dict[str, Any]]:
    """For each seed: its chosen `position`, and the `points` of the dial that were tried.

    The choice aims at a rate that the sampler's plan confirms. Its own episodes go to `journal`.
    """
    arena, plan = sampler.arena, sampler.plan
    rests = idling.resting_episodes(
        sampler, int(run.episodes["length"].max()) if len(run.episodes) else 1
    )
    assert plan.target is not None
    episodes, limit = choice_episodes(job, arena.source, episode_steps(run)), job.hyper.cost_limit
    log.info("Choosing from the range of policies, on about %s episodes a seed.", f"{episodes:,}")
    # A correction has its controller to beat, and the contest asks whether it gives up the task.
    rest = None if arena.source.controller else idling.safe_rest(rests, limit, plan.target)
    on = fairest_copies(arena, arena.sampling(at_position(run.trained_policy(None), 0.0)))
    most = AIMED_SHARE * run.spec.max_roughness if run.spec.max_roughness < 1 else 1.0
    trained, rounds = [run.trained_policy(seed) for seed in job.seeds], itertools.count()
    with counter("Choosing", len(job.seeds) * choice.total(episodes), "episodes") as bar:

        def play(positions: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
            number, played = next(rounds), []
            for seed, policy, position in zip(job.seeds, trained, positions, strict=True):
                stream = stream_for("choice", job.origin.generation, job.epochs, seed, number)
                policy = at_position(policy, position)
                kept = journal, f"{policy_sha256(policy)[:16]}-{stream}"
                # Sampling is the riskier way to act: near a limit, even a little noise crosses it.
                played.append(
                    arena.play(arena.sampling(policy), stream, range(count), bar, on=on, kept=kept)
                )
            violations = [one.violations(limit) for one in played]
            rough = [np.full(count, (one.roughness or 0.0) / most) for one in played]
            return np.array([one.returns for one in played]), np.array(violations), np.array(rough)

        resting = [None if rest is None else float(rest.returns.mean())] * len(job.seeds)
        positions, tried = choice.choose(play, choice_aim(plan), plan.target, episodes, resting)
    return [
        {"seed": seed, "position": position, "points": [point(x, seen[x]) for x in sorted(seen)]}
        for seed, position, seen in zip(job.seeds, positions.tolist(), tried, strict=True)
    ]


def choose_deliveries(
    run: StoredRun, job: Job, sampler: Sampler, policies: dict[int, Policy]
) -> list[Result]:
    """For each seed: whether its correction wins against the controller, and why.

    A decision that has been made stands, so that a higher budget continues the same verdict.
    """
    earlier = [run.seed_verdict(seed) for seed in job.seeds]
    if job.origin == run.job.origin and all("delivered" in one for one in earlier):
        return [Result(one["delivered"] == "correction", one["reason"]) for one in earlier]
    arena, controller, found = sampler.arena, sampler.arena.source.controller, []
    assert controller is not None
    log.info("Comparing the correction with the controller, on the same episodes.")
    on = fairest_copies(arena, controller.mean_action)
    for seed, policy in policies.items():
        stream = stream_for("contest", job.origin.generation, job.epochs, seed)
        seen = run.episodes["return"][run.episodes["seed"] == seed].to_numpy()
        correction = as_candidate(policy, "", arena.source)
        found.append(contest(sampler, correction, controller, stream, on, seen, job.max_roughness))
    return found
