"""Scores a run's policies on fresh episodes."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from evo_jax.algorithms.parts.batch import first_horizon
from evo_jax.config.job import Job
from evo_jax.envs.source import Source, open_source
from evo_jax.policies.statistics import describe
from evo_jax.runs.folder import check_spec
from evo_jax.runs.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.training.sampling import Sample, sample_episodes

_EVAL_STREAM = 0


@contextlib.contextmanager
def reopened(
    run: StoredRun, job: Job, own_env: Any = None, episodes: int = 1, to_render: bool = False
) -> Iterator[Source]:
    """The run's environment, as `job` has it: perhaps on another back end."""
    use_every_core()
    count, steps = len(job.seeds), episodes * first_horizon(run.spec, job.hyper)
    with open_source(job, count * min(episodes, 10), own_env, count * steps, to_render) as source:
        check_spec(run.folder, source.spec)
        yield source


def describe_sample(sample: Sample, seeds: Any, limit: float) -> dict[str, Any]:
    """The figures of all seeds' episodes together, and under `seeds` those of each."""

    def figures(part: Sample) -> dict[str, Any]:
        return describe(part.returns, part.costs, limit, part.diverged > 0)

    each = [{"seed": s} | figures(Sample(*row)) for s, *row in zip(seeds, *sample, strict=True)]
    return figures(Sample(*map(np.ravel, sample))) | {"cost_limit": limit, "seeds": each}


def evaluate(
    run: StoredRun,
    source: Source,
    episodes: int,
    deterministic: bool,
    seed: int | None = None,
    stream: int = _EVAL_STREAM,
) -> dict[str, Any]:
    seeds = run.job.seeds if seed is None else (seed,)
    rows = np.array([run.index(seed) for seed in seeds])
    policies = jax.tree.map(lambda x: x[rows], run.policies)
    sample = sample_episodes(source, policies, seeds, episodes, deterministic, stream)
    figures = describe_sample(sample, seeds, run.job.hyper.cost_limit)
    return figures | {"backend": source.backend, "deterministic": deterministic}
