"""Trials of the verdict during training. They claim nothing, and only correct the steering."""

import math
from typing import Any

import jax
import numpy as np

from evo_jax.config.job import Job
from evo_jax.envs.source import Source
from evo_jax.logs import log
from evo_jax.policies.budget import affordable_steps
from evo_jax.training.sampling import fresh_stream, sample_episodes

_FIRST, _LAST = 0.6, 0.9  # Shares of the run. After the last, steps must be left to tighten in.
_VIOLATIONS = 40  # Expected at the target, where the simulator can afford that many episodes.
_SHARE_OF_VERDICT = 0.25


def rehearsal_epochs(job: Job) -> set[int]:
    count = job.hyper.rehearsals if job.learner == "targets.clipped" else 0
    return {round(job.epochs * share) for share in np.linspace(_FIRST, _LAST, count)} - {job.epochs}


def rehearse(job: Job, source: Source, learner: Any, epoch: int) -> Any:
    """`learner`, with each seed's steering corrected by fresh episodes of both ways of acting."""
    steering, hyper = learner.steering, job.hyper
    count, lengths = steering.sizes[:, 4:].sum(axis=0)
    steps = _SHARE_OF_VERDICT * affordable_steps(job, source)
    affordable = steps * count / max(lengths * hyper.action_repeat, 1)
    episodes = math.floor(min(_VIOLATIONS / hyper.violation_target, affordable))
    if not episodes:
        return learner
    samples = (
        sample_episodes(source, learner.policy, job.seeds, episodes, way, fresh_stream(epoch))
        for way in (False, True)
    )
    violations = np.stack([one.violations(hyper.cost_limit).sum(axis=1) for one in samples], axis=1)
    corrected = jax.vmap(lambda one, seen: one.after_rehearsal(seen, episodes))(
        steering, violations
    )
    before, after = (jax.vmap(lambda one: one.correction)(each) for each in (steering, corrected))
    for seed, (sampled, by_mean), change in zip(job.seeds, violations, after / before, strict=True):
        log.info(
            "Seed %d, rehearsal at %.0f%%: %d of %d fresh episodes violated, and %d by the mean "
            "action. %s the aim.",
            *(seed, 100 * epoch / job.epochs, sampled, episodes, by_mean),
            "Tightening" if change > 1 else "Easing",
        )
    return learner._replace(steering=corrected)
