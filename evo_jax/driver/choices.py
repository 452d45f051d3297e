"""Settles what a job leaves open: the action's repeat, the mirror, and a multiplier's rate."""

import functools

from evo_jax.config.job import Job
from evo_jax.envs.source import Source
from evo_jax.envs.tasks.catalog import TASKS, is_navigation
from evo_jax.errors import InputError
from evo_jax.training import probe

_SLOWEST_MULTIPLIER = 0.002


def settle(job: Job, source: Source) -> Job:
    """The built-in tasks' answers are known, and tested. A user's environment is tried."""
    hyper, symmetry, is_own = job.hyper, source.spec.symmetry, job.env not in TASKS
    trial = functools.cache(lambda: probe.try_at_random(source, len(job.seeds) * hyper.num_envs))
    if hyper.symmetry and symmetry is None:
        raise InputError(f"{job.env} declares no symmetry. Drop --symmetry.")
    mirrored = symmetry is not None and hyper.symmetry is not False
    if mirrored and is_own:
        assert symmetry is not None
        probe.check_symmetry(trial(), symmetry)
    if (repeat := hyper.action_repeat) is None:
        repeat = probe.LONGEST_REPEAT if is_navigation(job.env) else 1
        if is_own and source.spec.max_episode_steps >= probe.LONGEST_REPEAT * probe.FEWEST_ACTIONS:
            repeat = probe.suited_repeat(trial())
        while hyper.rollout_length % repeat:
            repeat -= 1
    if hyper.multiplier_lr is None:
        # Adam moves it by about its rate each epoch, and it must reach 1 or so within the run.
        job = job.with_hyper(multiplier_lr=max(1 / job.epochs, _SLOWEST_MULTIPLIER))
    return job.with_hyper(action_repeat=repeat, symmetry=mirrored)
