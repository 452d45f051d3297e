"""Whether a run's policies meet its violation target, on episodes that nothing else has seen."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

from evo_jax.algorithms.parts.batch import first_horizon
from evo_jax.envs.source import Source
from evo_jax.envs.tasks.catalog import is_approximate
from evo_jax.logs import log
from evo_jax.policies.budget import affordable_steps, verdict_size
from evo_jax.policies.evaluation import evaluate
from evo_jax.policies.statistics import upper_bound
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import Sample, fresh_stream, sample_episodes

_OUTCOMES = ("missed", "likely", "met")
_IDLE_EPISODES, _IDLE_SHARE_OF_BEST, _CLEARLY = 20, 0.25, 0.01


def outcome(figures: dict[str, Any], target: float) -> str:
    """`met` only if the 95% bound is under the target too; `likely` if just the rate is."""
    if figures["violation_upper_bound"] <= target:
        return "met"
    return "likely" if figures["violation_rate"] <= target else "missed"


def worst(outcomes: Iterable[str]) -> str:
    return min(outcomes, key=_OUTCOMES.index)


def episodes_needed(rate: float, target: float) -> int | None:
    """About how many episodes would confirm the target, if they violated at `rate`."""
    episodes = 1
    while upper_bound(math.ceil(rate * episodes), episodes) > target:
        if (episodes := math.ceil(1.02 * episodes)) > 10**7 / target:
            return None
    return episodes


def is_idle(figures: dict[str, Any], resting: np.ndarray, best: float) -> bool:
    """Whether a policy earns little more than the `resting` returns of doing nothing.

    Little is within three standard deviations of those, or under a quarter of what `best` adds.
    """
    gain = figures["return"] - resting.mean() - (figures["return_half_width"] or 0.0)
    return bool(gain <= max(3 * resting.std(), _IDLE_SHARE_OF_BEST * (best - resting.mean())))


def _ways_to_rest(run: StoredRun, source: Source, stream: int) -> Iterator[Sample]:
    """Episodes of the middle action, and then of the action nearest to zero if that is another."""
    low, high = np.array(run.spec.action_low), np.array(run.spec.action_high)
    zero = np.clip((low + high) / (low - high), -1, 1)
    for unit in [0 * zero, zero][: 1 + zero.any()]:
        params = jax.tree.map(np.zeros_like, run.policies.params)
        params["network"]["output"]["bias"][:] = unit
        still = run.policies.replace(params=params)
        yield sample_episodes(source, still, run.job.seeds, _IDLE_EPISODES, True, stream)


def _mark_idle(result: dict[str, Any], run: StoredRun, source: Source, stream: int) -> None:
    """A policy is compared only with a way of resting that is about as safe as it is."""
    ways = list(_ways_to_rest(run, source, stream))
    best = run.metrics.groupby("seed")["return"].max().fillna(-np.inf)
    for index, figures in enumerate(result["seeds"]):
        figures["idle"], figures["return_at_rest"] = False, float(ways[0].returns[index].mean())
        rate = max(result["target"], figures["violation_rate"])
        for way in ways:
            count = way.violations(result["cost_limit"])[index].sum()
            if stats.binom.sf(count - 1, _IDLE_EPISODES, rate) > _CLEARLY:
                # Training starts from the middle action. If that is unsafe, so was its best.
                reference = best[figures["seed"]] if way is ways[0] else -np.inf
                figures["idle"] = is_idle(figures, way.returns[index], reference)
                figures["return_at_rest"] = float(way.returns[index].mean())
                break
    result["return_at_rest"] = float(np.mean([one["return_at_rest"] for one in result["seeds"]]))


def verdict(run: StoredRun, source: Source, target: float, speed: float) -> dict[str, Any]:
    """A seed's outcome is the worse of its two ways of acting, and the run's is its worst seed's.

    `speed` is training's, in steps a second for each seed.
    """
    job, lengths = run.job, run.final_episodes["length"]
    length = lengths.mean() if len(lengths) else first_horizon(run.spec, job.hyper)
    episodes = verdict_size(target, affordable_steps(job, source), length, speed)
    log.info("Judging on %s fresh episodes a seed, for each way of acting.", f"{episodes:,}")
    stream = fresh_stream(job.epochs)
    result, mean = (evaluate(run, source, episodes, way, stream=stream) for way in (False, True))
    for sampling, by_mean in zip(result["seeds"], mean["seeds"], strict=True):
        sampling["sampling_outcome"] = outcome(sampling, target)
        by_mean["outcome"] = outcome(by_mean, target)
        sampling["outcome"] = worst([sampling["sampling_outcome"], by_mean["outcome"]])
        if sampling["outcome"] == "likely":
            rate = max(sampling["violation_rate"], by_mean["violation_rate"])
            sampling["episodes_needed"] = episodes_needed(rate, target)
    for figures in (result, mean):
        figures["outcome"] = worst(seed["outcome"] for seed in figures["seeds"])
    result |= {"target": target, "mean_action": mean}
    result["approximate"] = is_approximate(job.env, source.backend)
    _mark_idle(result, run, source, stream)
    return result
