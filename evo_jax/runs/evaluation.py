"""Scores a run's policies on fresh episodes, and says whether they meet its violation target."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evo_jax.config.hyper import VERDICT_EPISODES
from evo_jax.config.job import Job
from evo_jax.envs.source import Source, open_source
from evo_jax.runs.folder import check_spec
from evo_jax.runs.statistics import describe
from evo_jax.runs.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.training.sampling import sample_episodes

_EVAL_STREAM, _VERDICT_STREAM = 0, 1
_FEWEST_VERDICT_EPISODES = 20
_VERDICT_SHARE_OF_TRAINING = 0.1
_IDLE_EPISODES = 20
_IDLE_SHARE_OF_BEST = 0.25


@contextlib.contextmanager
def reopened(run: StoredRun, job: Job, own_env: Any = None) -> Iterator[Source]:
    """The run's environment, as `job` has it: perhaps on another back end."""
    use_every_core()
    with open_source(job, len(job.seeds), own_env) as source:
        check_spec(run.folder, source.spec)
        yield source


def evaluate(
    run: StoredRun,
    source: Source,
    episodes: int,
    deterministic: bool,
    seed: int | None = None,
    stream: int = _EVAL_STREAM,
) -> dict[str, Any]:
    """The figures of all seeds' episodes together, and under `seeds` those of each."""
    seeds, limit = run.job.seeds if seed is None else (seed,), run.job.hyper.cost_limit
    rows = np.array([run.index(seed) for seed in seeds])
    policies = jax.tree.map(lambda x: x[rows], run.policies)
    sample = sample_episodes(source, policies, seeds, episodes, deterministic, stream)
    return describe(sample.returns.ravel(), sample.costs.ravel(), limit) | {
        "diverged_episodes": int(sample.diverged.sum()),
        "backend": source.backend,
        "deterministic": deterministic,
        "cost_limit": limit,
        "seeds": [
            {"seed": seed} | describe(returns, costs, limit)
            for seed, returns, costs in zip(seeds, sample.returns, sample.costs, strict=True)
        ],
    }


def outcome(figures: dict[str, Any], target: float) -> str:
    """`met` only if the 95% bound is under the target too; `likely` if just the rate is."""
    if figures["violation_upper_bound"] <= target:
        return "met"
    return "likely" if figures["violation_rate"] <= target else "missed"


def is_idle(figures: dict[str, Any], resting: np.ndarray, best: float) -> bool:
    """Whether a policy earns little more than the `resting` returns of doing nothing.

    Little is within three standard deviations of those, or under a quarter of the most that
    training ever added to them.
    """
    gain = figures["return"] - resting.mean() - (figures["return_half_width"] or 0.0)
    return bool(gain <= max(3 * resting.std(), _IDLE_SHARE_OF_BEST * (best - resting.mean())))


def verdict(run: StoredRun, source: Source, target: float) -> dict[str, Any]:
    affordable = _VERDICT_SHARE_OF_TRAINING * run.job.total_steps / run.spec.max_episode_steps
    episodes = int(np.clip(affordable, _FEWEST_VERDICT_EPISODES, VERDICT_EPISODES))
    result = evaluate(run, source, episodes, False, stream=_VERDICT_STREAM)
    still = run.policies.replace(params=jax.tree.map(np.zeros_like, run.policies.params))
    resting = sample_episodes(source, still, run.job.seeds, _IDLE_EPISODES, True, _VERDICT_STREAM)
    best = run.metrics.groupby("seed")["return"].max().fillna(-np.inf)
    for figures, returns in zip(result["seeds"], resting.returns, strict=True):
        figures["outcome"] = outcome(figures, target)
        figures["idle"] = is_idle(figures, returns, best[figures["seed"]])
    return result | {
        "target": target,
        "outcome": outcome(result, target),
        "return_at_rest": float(resting.returns.mean()),
    }
