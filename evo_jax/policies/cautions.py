"""What a reader of a verdict must know, beside its outcome, to read it rightly."""

from collections.abc import Iterator

import numpy as np

from evo_jax.envs.source import Source
from evo_jax.policies import fairness
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import Sample, fresh_stream, sample_episodes

_NEAR_SHARE, _FEW_DISTINCT = 0.5, 0.5
_LAST_SHARE, _CONTROL_EPISODES = 0.05, 300


def cautions(run: StoredRun, sample: Sample) -> Iterator[str]:
    """Warnings about the limit, the costs and the variety of a verdict's `sample`."""
    job, limit = run.job, run.job.hyper.cost_limit
    if job.origin.assumed_limit:
        yield (
            f"The cost limit of {limit:g} is only the default. Give your task's own with "
            "--cost_limit."
        )
    highest = np.max(run.episodes["cost"].to_numpy(), initial=sample.costs.max())
    if highest <= _NEAR_SHARE * limit and not sample.diverged.any():
        yield (
            f"No episode came near the cost limit of {limit:g}, even in training: the highest cost "
            f"was {highest:g}. Check the limit, and that the environment reports its costs."
        )
    cancelled = sample.positive_costs - sample.costs > 1e-4 * sample.positive_costs
    if (share := np.mean(cancelled & (sample.positive_costs > 0))) and not job.limits:
        yield (
            f"Negative costs cancel positive ones in {share:.1%} of the episodes, so one can "
            "break a constraint and stay under the limit. If a cost is a signed constraint g(x), "
            "report max(g(x), 0)."
        )
    episodes = sample.costs.shape[1]
    distinct = min(len(np.unique(seed)) for seed in sample.fingerprints)
    if 1 < distinct < _FEW_DISTINCT * episodes:
        yield (
            f"Only {distinct:,} of {episodes:,} episodes were distinct. The verdict holds for "
            "those few situations, and says nothing of others."
        )


def unlike_training(run: StoredRun, source: Source, sample: Sample) -> list[str]:
    """A sentence if the same policy violates far less in fresh episodes than it did in training.

    The delivered policy may well be safer than the one that trained. So where `sample` is far
    safer than the last training episodes, the training policy plays too, exactly as it trained.
    The newer half of those episodes must show the gap too, or a passing lapse of the policy would.
    """
    job, table = run.job, run.episodes
    last, newest = (
        table[table["epoch"] > (1 - share) * job.epochs]["violation"].to_numpy()
        for share in (_LAST_SHARE, _LAST_SHARE / 2)
    )

    def far_safer(violations: np.ndarray) -> bool:
        return all(fairness.far_safer(violations, than) for than in (last, newest))

    if not far_safer(sample.violations(job.hyper.cost_limit).ravel()):
        return []
    episodes = min(_CONTROL_EPISODES, sample.costs.shape[1])
    stream, repeat = fresh_stream("control"), job.hyper.action_repeat
    again = sample_episodes(
        source, run.trained_policies, job.seeds, episodes, False, stream, repeat
    )
    control = again.violations(job.hyper.cost_limit).ravel()
    if not far_safer(control):
        return []
    return [
        f"{last.mean():.1%} of the last training episodes violated, but only {control.mean():.1%} "
        "of fresh ones with the same policy. Check that the environment does not change with its "
        "steps or between its copies. If it does not, judge again with `eval --violation_target`."
    ]
