"""Scores a run's policies on fresh episodes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from evo_jax.algorithms.parts.batch import first_horizon
from evo_jax.config.job import Job
from evo_jax.envs.opening import open_source
from evo_jax.envs.source import Source
from evo_jax.policies.statistics import ERROR, describe
from evo_jax.runs.folder import check_spec
from evo_jax.runs.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.training.sampling import Sample, fresh_stream
from evo_jax.violations import shares_used, violates

_RETURN_QUANTILES = (0.01, 0.05, 0.5)


@contextlib.contextmanager
def reopened(
    run: StoredRun, job: Job, own_env: Any = None, episodes: int = 1, to_render: bool = False
) -> Iterator[Source]:
    """The run's environment, as `job` has it: perhaps on another back end, or a changed plant."""
    use_every_core()
    count, steps = len(job.seeds), episodes * first_horizon(run.spec, job.hyper)
    with open_source(job, count * min(episodes, 10), own_env, count * steps, to_render) as source:
        check_spec(run.folder, source.spec, same_length=job.env_kwargs == run.job.env_kwargs)
        yield source


def evaluation_stream(job: Job) -> int:
    """The random numbers of `eval`: the same on each call, and new for a run made from another."""
    return fresh_stream("eval", job.origin.generation) if job.origin.generation else 0


def _constraints(sample: Sample, limits: dict[str, float]) -> dict[str, dict[str, Any]]:
    """Each named cost's figures. The one that `binds` is most often over, or else nearest to it."""
    shares = shares_used(np, sample.named_costs, list(limits.values()))
    rates, nearest = violates(shares, 1.0).mean(axis=0), np.quantile(shares, 0.99, axis=0)
    binding = max(range(len(limits)), key=lambda index: (rates[index], nearest[index]))
    return {
        name: {
            "limit": limit,
            "cost": float(sample.named_costs[:, index].mean(dtype=float)),
            "violation_rate": float(rates[index]),
            "binds": bool(rates[index] > 0 or (index == binding and nearest[index] > 0.5)),
        }
        for index, (name, limit) in enumerate(limits.items())
    }


def describe_sample(
    sample: Sample,
    seeds: tuple[int, ...],
    job: Job,
    backend: str,
    deterministic: bool,
    error: float = ERROR,
) -> dict[str, Any]:
    """The figures of all seeds' episodes together, and under `seeds` those of each.

    The true violation rate is above its upper bound with a chance of at most `error`.
    """

    def figures(part: Sample) -> dict[str, Any]:
        found = describe(part.returns, part.costs, job.hyper.cost_limit, part.diverged, error)
        found["terminated_rate"] = float(part.terminated.mean())
        found["return_quantiles"] = {
            f"{level:g}": float(np.quantile(part.returns, level)) for level in _RETURN_QUANTILES
        }
        return found | ({"constraints": _constraints(part, job.limits)} if job.limits else {})

    return figures(sample.pooled()) | {
        "cost_limit": job.cost_limit,
        "seeds": [{"seed": seed} | figures(sample.of_seed(i)) for i, seed in enumerate(seeds)],
        "backend": backend,
        "deterministic": deterministic,
    }
