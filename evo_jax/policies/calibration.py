"""Chooses a run's policy for a violation target, where it has a dial, and judges it."""

import itertools
from typing import Any

import numpy as np

from evo_jax.algorithms.parts.targets.dial import at_positions
from evo_jax.envs.source import Source
from evo_jax.logs import log
from evo_jax.policies import choice, idling
from evo_jax.policies.budget import confirmable_rate, verdict_episodes
from evo_jax.policies.statistics import half_width, rate_interval
from evo_jax.policies.verdict import verdict
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import Sample, fresh_stream, sample_episodes


def _point(position: float, trials: choice.Trials) -> dict[str, Any]:
    episodes, violations = len(trials.returns), int(trials.violations.sum())
    return {
        "position": position,
        "episodes": episodes,
        "return": float(trials.returns.mean(dtype=float)),
        "return_half_width": half_width(trials.returns),
        "violation_rate": violations / episodes,
        "violation_interval": rate_interval(violations, episodes),
    }


def _choose_positions(
    run: StoredRun, source: Source, episodes: int, judged: int, ways: list[Sample]
) -> list[dict[str, Any]]:
    """For each seed: its chosen `position`, and the `points` of the dial that were tried.

    The choice plays about `episodes` a seed, and aims at a rate that `judged` episodes confirm.
    `ways` has the episodes of each way to rest.
    """
    job, batches = run.job, itertools.count()
    assert job.violation_target is not None
    log.info("Choosing from the range of policies, on about %s episodes a seed.", f"{episodes:,}")

    def play(positions: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        stream = fresh_stream("choice", job.origin.generation, job.epochs, next(batches))
        policies = at_positions(run.trained_policies, positions)
        # Sampling is the riskier way to act: near a limit, even a little noise crosses it.
        sample = sample_episodes(source, policies, job.seeds, count, False, stream)
        return sample.returns, sample.violations(job.hyper.cost_limit)

    rests = (
        idling.safe_way(ways, index, job.hyper.cost_limit, job.violation_target)
        for index in range(len(job.seeds))
    )
    resting = [None if rest is None else float(rest.returns.mean()) for rest in rests]
    aim = confirmable_rate(job.violation_target, judged)
    positions, tried = choice.choose(play, aim, episodes, resting)
    return [
        {"seed": seed, "position": position, "points": [_point(x, seen[x]) for x in sorted(seen)]}
        for seed, position, seen in zip(job.seeds, positions.tolist(), tried, strict=True)
    ]


def choose_and_judge(
    run: StoredRun, source: Source, speed: float, as_trained: bool = True
) -> dict[str, Any]:
    """The summary's `verdict`, and for a policy with a dial its `dial`.

    `speed` is training's, in steps a second for each seed. `as_trained` says that `source` is the
    environment that the run trained on.
    """
    episodes, found = verdict_episodes(run, source, speed), dict[str, Any]()
    with source.for_evaluation() as fair:
        seeds, ways = run.job.seeds, None
        if run.trained_policies.has_dial:
            any_policies = at_positions(run.trained_policies, np.zeros(len(seeds)))
            ways = idling.ways_to_rest(any_policies, fair, seeds)
            trials = verdict_episodes(run, fair, speed, choice=True)
            found["dial"] = _choose_positions(run, fair, trials, episodes, ways)
            positions = np.array([seed["position"] for seed in found["dial"]])
            run = run.under(run.job)
            run.policies = at_positions(run.trained_policies, positions)
        stream = fresh_stream("verdict", run.job.origin.generation, run.job.epochs)
        found["verdict"] = verdict(
            run, fair, seeds, episodes, stream, as_trained, ways_to_rest=ways
        )
    return found
