"""Whether a run's policies meet a violation target, on episodes that nothing else has seen."""

import math
from collections.abc import Iterable
from typing import Any

from evo_jax.envs.source import Source
from evo_jax.envs.tasks.catalog import is_approximate
from evo_jax.logs import log
from evo_jax.policies import fairness, idling
from evo_jax.policies.budget import looks
from evo_jax.policies.cautions import cautions, unlike_training
from evo_jax.policies.evaluation import describe_sample
from evo_jax.policies.statistics import upper_bound
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import Sample, fresh_stream, sample_episodes

_OUTCOMES = ("invalid", "missed", "likely", "met")
# After so many epochs, a learning rate that falls to 0 leaves the last policies all but equal.
_SETTLED_EPOCHS = 40


def outcome(figures: dict[str, Any], target: float) -> str:
    """`met` only if the 95% bound is under the target too; `likely` if just the rate is."""
    if figures["violation_upper_bound"] <= target:
        return "met"
    return "likely" if figures["violation_rate"] <= target else "missed"


def worst(outcomes: Iterable[str]) -> str:
    """The least favourable of `outcomes`."""
    return min(outcomes, key=_OUTCOMES.index)


def episodes_needed(rate: float, target: float) -> int | None:
    """About how many episodes would confirm the target, if they violated at `rate`."""
    episodes = 1
    while upper_bound(math.ceil(rate * episodes), episodes) > target:
        if (episodes := math.ceil(1.02 * episodes)) > 10**7 / target:
            return None
    return episodes


def is_clear(violations: int, episodes: int, target: float, error: float) -> bool:
    """Whether a count puts the rate under the target, or over it, with at most this `error`."""
    lowest = 1 - upper_bound(episodes - violations, episodes, error)
    return upper_bound(violations, episodes, error) <= target or lowest > target


def _play_until_clear(
    run: StoredRun,
    source: Source,
    seeds: tuple[int, ...],
    plan: list[tuple[int, float]],
    deterministic: bool,
    stream: int,
) -> tuple[Sample, float]:
    """The episodes up to the first look of `plan` that settles every seed, and its error."""
    policies, target, sample = run.policies_of(seeds), run.job.violation_target, None
    assert target is not None
    for number, (episodes, error) in enumerate(plan):
        more = episodes - (sample.costs.shape[1] if sample else 0)
        own_stream = fresh_stream(stream, number) if number else stream
        new = sample_episodes(source, policies, seeds, more, deterministic, own_stream)
        sample = sample.joined(new) if sample else new
        counts = sample.violations(run.job.hyper.cost_limit).sum(axis=1)
        if all(is_clear(count, episodes, target, error) for count in counts):
            break
    assert sample is not None
    return sample, error


def sample_flaws(source: Source, sample: Sample) -> list[str]:
    """Why `sample` can give no bound on the user's own violation rate, if it cannot."""
    found = list(source.findings().flaws)
    if source.cut_at and source.spec.max_episode_steps < source.cut_at <= sample.lengths.max():
        found.append(
            f"Some episodes had not ended after {source.cut_at:,} steps, far beyond the declared "
            "limit, and were cut. Wrap the environment in gymnasium.wrappers.TimeLimit."
        )
    if source.on_host and source.backend != "gymnasium":
        return found  # Our own simulators, which the tests hold to their seeds.
    for index in range(len(sample.costs)):
        found += fairness.flaws(sample.of_seed(index))
    return list(dict.fromkeys(found))


def _invalidate(figures: dict[str, Any]) -> None:
    for entry in (figures, *figures["seeds"]):
        entry |= {name: "invalid" for name in ("outcome", "sampling_outcome") if name in entry}
        entry["violation_upper_bound"] = None
        entry.pop("episodes_needed", None)


def verdict(
    run: StoredRun,
    source: Source,
    seeds: tuple[int, ...],
    episodes: int,
    stream: int,
    as_trained: bool = False,
    sequential: bool = True,
    ways_to_rest: list[Sample] | None = None,
) -> dict[str, Any]:
    """Judge the policies of `seeds` against the job's target, by sampling and by the mean action.

    A seed's outcome is the worse of its two ways of acting, and the run's is its worst seed's.

    Args:
        run: the run, whose job gives the limit and the target.
        source: the environment to judge on.
        seeds: which of the run's seeds to judge.
        episodes: the most to play for each seed and way of acting.
        stream: their random numbers, which must not have served to choose these policies.
        as_trained: whether `source` and the limit are those that the run has just trained with.
        sequential: whether a simulator on the host may stop as soon as the answer is clear.
        ways_to_rest: the episodes of `idling.ways_to_rest`, if they have been played already.
    """
    job, target = run.job, run.job.violation_target
    assert target is not None
    plan = looks(episodes, target, sequential and source.on_host)
    count = f"up to {episodes:,}" if len(plan) > 1 else f"{episodes:,}"
    log.info("Judging on %s fresh episodes a seed, for each way of acting.", count)
    samples, ways = [], []
    for deterministic in (False, True):
        sample, error = _play_until_clear(run, source, seeds, plan, deterministic, stream)
        samples.append(sample)
        ways.append(describe_sample(sample, seeds, job, source.backend, deterministic, error))
    result, mean = ways
    for sampling, by_mean in zip(result["seeds"], mean["seeds"], strict=True):
        sampling["sampling_outcome"] = outcome(sampling, target)
        by_mean["outcome"] = outcome(by_mean, target)
        sampling["outcome"] = worst([sampling["sampling_outcome"], by_mean["outcome"]])
        if sampling["outcome"] == "likely":
            rate = max(sampling["violation_rate"], by_mean["violation_rate"])
            sampling["episodes_needed"] = episodes_needed(rate, target)
    for figures in ways:
        figures["outcome"] = worst(seed["outcome"] for seed in figures["seeds"])

    flaws = [flaw for sample in samples for flaw in sample_flaws(source, sample)]
    warnings = [*source.findings().cautions, *cautions(run, samples[1])]
    if as_trained and source.backend == "gymnasium" and result["outcome"] != "missed":
        settled = run.trained_policies.has_dial and job.epochs >= _SETTLED_EPOCHS
        (flaws if settled else warnings).extend(unlike_training(run, source, samples[0]))
    for figures in ways if flaws else []:
        _invalidate(figures)
    result |= {"target": target, "mean_action": mean, "flaws": list(dict.fromkeys(flaws))}
    result |= {"warnings": warnings, "approximate": is_approximate(job.env, source.backend)}
    rests = ways_to_rest or idling.ways_to_rest(run.policies_of(seeds), source, seeds)
    idling.mark_idle(result, run, rests)
    return result
