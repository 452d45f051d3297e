"""Settles what a job leaves open until its task is known: the action repeat, the mirror, sizes."""

import dataclasses
import functools

from evo_jax.envs.masks import check_discrete_size
from evo_jax.envs.memory import remembering
from evo_jax.envs.source import Source
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError, unknown
from evo_jax.jobs.job import Job
from evo_jax.jobs.presets import PRESETS
from evo_jax.logs import log
from evo_jax.tasks.catalog import TASKS, moves_slowly
from evo_jax.training import probe

_FEW_EPISODES, _FEW_STEPS = 6000, 2_000_000
_MOST_VALUES = 5000
_PRIVILEGED = "privileged_state"  # What MuJoCo Playground means for the critics.


def episode_steps(source: Source) -> int:
    """About how long an episode lasts, before any has been trained on."""
    return source.typical_steps or source.spec.episode_steps or 1


def choose_learner(jobs: tuple[Job, ...], source: Source) -> Job:
    """Of one job for each target learner that could train, the one that suits the run.

    Nothing is timed, so the same command makes the same choice on any machine.
    """
    job, *off_policy = jobs
    episodes = job.total_steps // episode_steps(source)
    if not off_policy:
        reason = "it suits the flags that were given"
    elif source.spec.choice_counts:
        reason = "it can learn discrete actions"
    elif job.controller:
        reason = "its small steps stay near the controller that it starts from"
    elif episodes < _FEW_EPISODES and job.total_steps <= _FEW_STEPS:
        job, reason = off_policy[0], f"replay makes the most of about {episodes:,} episodes"
    else:
        reason = "it is the faster learner, and the run has enough steps for it"
    log.info(
        "The violation target is trained by %s, because %s. That is our own method, and not the "
        "paper's EVO. --algo chooses another.",
        *(job.algo, reason),
    )
    return job


def hidden_keys(job: Job, spec: Spec) -> tuple[str, ...]:
    """The keys of the observation that only the critics see."""
    keys = list(
        dict.fromkeys(str(leaf.path[0]) for leaf in spec.observation_structure if leaf.path)
    )
    if job.critic_only is None:
        return (_PRIVILEGED,) if _PRIVILEGED in keys and len(keys) > 1 else ()
    if job.critic_only == ("none",):
        return ()
    if not keys:
        raise InputError("--critic_only needs observations that are a dictionary. Drop it.")
    for key in (key for key in job.critic_only if key not in keys):
        raise unknown("key of the observation in --critic_only", key, keys)
    if set(keys) <= set(job.critic_only):
        raise InputError("--critic_only would leave the policy nothing to see. Name fewer keys.")
    return job.critic_only


def with_policy_inputs(source: Source, job: Job, hidden: tuple[str, ...]) -> Source:
    """`source`, whose spec says what the policy of the settled `job` is given."""
    spec = dataclasses.replace(source.spec, critic_only=hidden)
    spec = remembering(spec, job.hyper.action_repeat) if job.memory else spec
    return dataclasses.replace(source, spec=spec)


def _unmirrored(job: Job, spec: Spec, hidden: tuple[str, ...]) -> str | None:
    """What the policy has that a mirror could not reflect, if anything."""
    features = {
        "--memory": job.memory,
        "--controller": job.controller,
        "--network": job.hyper.network,
        "--critic_only": hidden,
        "actions that are whole numbers": spec.is_whole.any(),
    }
    return next((name for name, present in features.items() if present), None)


def check_trainable_sizes(spec: Spec) -> None:
    """Refuse discrete spaces too large to train on, since each value is an output or an input."""
    observed = sum(leaf.classes for leaf in spec.observation_structure)
    check_discrete_size(sum(spec.choice_counts), "actions", _MOST_VALUES)
    check_discrete_size(observed, "observations", _MOST_VALUES)


def _check_actions(job: Job, spec: Spec) -> None:
    if spec.choice_counts and not job.hyper.takes_choices():
        raise InputError(
            f"--algo={job.algo} cannot learn discrete actions. Use target_ppo, evo or an on-policy "
            "baseline, or give --violation_target without --algo."
        )
    if (spec.masked or job.controller) and (job.hyper.action_repeat or 1) > 1:
        reason = "a controller acts on every step" if job.controller else "masks can change"
        raise InputError(f"{reason}, so an action cannot be repeated. Give --action_repeat=1.")


def _for_vector(job: Job, source: Source) -> Job:
    """The job with what a vector environment decides."""
    hyper, copies = job.hyper, source.fixed_copies
    if (hyper.action_repeat or 1) > 1:
        raise InputError(
            "a vector environment's copies cannot hold an action. Drop --action_repeat."
        )
    if copies is None or copies == hyper.num_envs:
        return job.with_hyper(action_repeat=1)
    if hyper.num_envs not in (type(hyper).num_envs, PRESETS[job.preset].get("num_envs"), None):
        raise InputError(
            f"the vector environment has {copies} copies, but --num_envs is {hyper.num_envs}. Drop "
            "that flag, or pass a function that takes num_envs."
        )
    steps = hyper.steps_per_epoch and max(hyper.steps_per_epoch // copies, 1) * copies
    return job.with_hyper(action_repeat=1, num_envs=copies, steps_per_epoch=steps)


def settle(job: Job, source: Source, hidden: tuple[str, ...] = ()) -> Job:
    """The job with no setting left open. A user's environment is tried where that is needed.

    `hidden` has the keys of the observation that only the critics see.
    """
    hyper, symmetry, is_users = job.hyper, source.spec.symmetry, job.env not in TASKS
    _check_actions(job, source.spec)
    if source.copies and not job.controller:
        hyper = (job := _for_vector(job, source)).hyper
    copies = len(job.seeds) * (hyper.num_envs or 8)
    if (obstacle := _unmirrored(job, source.spec, hidden)) and hyper.symmetry:
        raise InputError(f"a policy with {obstacle} cannot share a mirror. Give --nosymmetry.")
    mirrored = symmetry is not None and hyper.symmetry is not False and not obstacle
    trial = functools.cache(lambda: probe.try_at_random(source, copies, job.total_steps, mirrored))
    if hyper.symmetry and symmetry is None:
        raise InputError(f"{job.env} declares no symmetry. Drop --symmetry.")
    if mirrored and is_users:
        assert symmetry is not None
        probe.check_symmetry(trial(), symmetry)
    # A random trial draws real numbers, and a held choice is often another thing than one choice.
    every_step = job.controller or source.spec.is_whole.any()
    if (repeat := hyper.action_repeat or (1 if every_step else None)) is None:
        repeat = probe.LONGEST_REPEAT if moves_slowly(job.env) else 1
        needed = probe.LONGEST_REPEAT * probe.FEWEST_ACTIONS
        # Half will do for a typical episode, whose length is known only roughly.
        typical = source.typical_steps or needed
        if is_users and min(source.spec.max_episode_steps, 2 * typical) >= needed:
            repeat = probe.suited_repeat(trial())
        while (hyper.steps_per_epoch or 0) % ((hyper.num_envs or 1) * repeat):
            repeat -= 1
    job = job.with_hyper(action_repeat=repeat, symmetry=mirrored)
    runs_on = "cpu" if source.width > 1 else source.runs_on  # A batch's further copies cost little.
    return job.changed(**job.hyper.sized_for(job.total_steps, episode_steps(source), runs_on))


def fitted_to(
    source: Source, job: Job, choices: tuple[Job, ...], hidden: tuple[str, ...] | None = None
) -> tuple[Job, Source]:
    """The settled job, or one of its `choices`, and `source` with what its policy is given.

    A policy that has trained before keeps the keys that were `hidden` from it.
    """
    if hidden is None:
        check_trainable_sizes(source.spec)
        hidden = hidden_keys(job, source.spec)
    if hidden:
        log.info("Only the critics see %s. The policy will not need it.", ", ".join(hidden))
    job = settle(choose_learner(choices, source) if choices else job, source, hidden)
    return job, with_policy_inputs(source, job, hidden)


def warn_before_training(job: Job, source: Source) -> None:
    """Say what would spoil the run or its verdict, while the user can still mend it cheaply."""
    found, judged = source.findings(), job.violation_target is not None
    for flaw in found.flaws:
        log.warning("%s%s", flaw, " Until then the verdict will be invalid." if judged else "")
    for warning in found.warnings:
        log.warning("%s", warning)
    if judged and not found.draws_from_seed:
        log.warning(
            "The environment was not seen to draw from its reset's seed. If every episode turns "
            "out to be the same one, the verdict will be invalid."
        )
    if job.violation_target and job.max_episodes:
        from evo_jax.verdicts.sequential import Plan  # SciPy would delay every other run.

        if shortfall := Plan.of(
            job.violation_target, None, job.max_episodes, source.width
        ).shortfall():
            log.warning("%s", shortfall)
    if (steps := job.epochs * job.hyper.rollout_length) < 2 * episode_steps(source):
        log.warning(
            "Each of the %d environments gets %s steps, and an episode can last %s. Few episodes "
            "may end, or none. Lower --num_envs, or raise --total_steps.",
            *(job.hyper.num_envs, f"{steps:,}", f"{episode_steps(source):,}"),
        )
