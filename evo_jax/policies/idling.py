"""Recognises a policy that is safe by doing next to nothing."""

from typing import Any

import jax
import numpy as np
from scipy import stats

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.envs.source import Source
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import Sample, fresh_stream, sample_episodes

_HOST_EPISODES, _DEVICE_EPISODES = 20, 500
_SHARE_OF_BEST, _CLEARLY = 0.25, 0.01


def is_idle(figures: dict[str, Any], resting: np.ndarray, best: float) -> bool:
    """Whether a policy earns little more than the `resting` returns of doing nothing.

    Little is within three standard errors of those, or under a quarter of what `best` adds.
    """
    gain = figures["return"] - resting.mean() - (figures["return_half_width"] or 0.0)
    return bool(gain <= max(3 * stats.sem(resting), _SHARE_OF_BEST * (best - resting.mean())))


def ways_to_rest(policies: Policy, source: Source, seeds: tuple[int, ...]) -> list[Sample]:
    """Episodes of the middle action, and then of the action nearest to zero if that is another.

    `policies` give only their form, so that no other program is compiled.
    """
    low, high = np.array(policies.spec.action_low), np.array(policies.spec.action_high)
    zero = np.clip((low + high) / (low - high), -1, 1)
    episodes = _DEVICE_EPISODES if source.backend == "jax" else _HOST_EPISODES
    ways = []
    for unit in [0 * zero, zero] if zero.any() else [zero]:
        params = jax.tree.map(np.zeros_like, policies.params)
        raw = np.arctanh(0.9999 * unit) if policies.squashed else unit
        params["network"]["output"]["bias"][:, : len(unit)] = raw
        still = policies.replace(params=params)
        ways.append(sample_episodes(source, still, seeds, episodes, True, fresh_stream("rest")))
    return ways


def safe_way(ways: list[Sample], index: int, limit: float, rate: float) -> Sample | None:
    """A seed's episodes for the first of `ways` that does not clearly violate more than `rate`."""
    for way in (way.of_seed(index) for way in ways):
        if stats.binom.sf(way.violations(limit).sum() - 1, len(way.costs), rate) > _CLEARLY:
            return way
    return None


def mark_idle(result: dict[str, Any], run: StoredRun, ways: list[Sample]) -> None:
    """Add `idle` and `return_at_rest` to a verdict, by a way of resting that is about as safe."""
    best = run.metrics.groupby("seed")["return"].quantile(0.95).fillna(-np.inf)
    for index, figures in enumerate(result["seeds"]):
        limit, rate = run.job.hyper.cost_limit, max(result["target"], figures["violation_rate"])
        rest = safe_way(ways, index, limit, rate)
        # Training starts from the middle action. If that is unsafe, so was its best return.
        reference = best[figures["seed"]] if safe_way(ways[:1], index, limit, rate) else -np.inf
        figures["idle"] = rest is not None and is_idle(figures, rest.returns, reference)
        figures["return_at_rest"] = float((rest or ways[0].of_seed(index)).returns.mean())
    result["return_at_rest"] = float(np.mean([one["return_at_rest"] for one in result["seeds"]]))
