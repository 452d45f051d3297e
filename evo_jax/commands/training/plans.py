"""A request to train, checked against the run that it continues or starts from."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from evo_jax.algorithms.registry import (
    ALGORITHMS,
    TARGET_LEARNERS,
    algorithm_name,
    is_auto,
    leaves_the_choice,
)
from evo_jax.errors import InputError
from evo_jax.files import file_stem
from evo_jax.jobs.job import INCIDENTAL, Job
from evo_jax.jobs.resolution import assemble, declarations, parse, resolve, with_env_unread
from evo_jax.storage.folder import (
    CONFIG,
    finished_epoch,
    read_config,
    saved_epochs,
)
from evo_jax.storage.resumable import Resumable, asked_folder, new_folder
from evo_jax.tasks.catalog import TASKS

_NAMED = ("env", "algo", "controller", "network")
_FREE_ON_RESUME = ("total_steps", "max_episodes", *INCIDENTAL)
_NETWORK = (
    "hidden_sizes",
    "activation",
    "normalize_obs",
    "compress_obs",
    "symmetry",
    "network",
    "memory",
    "critic_only",
    "controller",
    "controller_kwargs",
    "correction",
)
_EPOCH = ("steps_per_epoch", "num_envs", "action_repeat")


def default_folder(job: Job, parent: Path) -> Path:
    """A new folder that is named for the job's algorithm and task."""
    return new_folder(f"{file_stem(job.algo)}-{file_stem(job.env)}", parent)


def _target_learner(job: Job) -> str | None:
    """The job's algorithm, if it is one of our learners for a violation target."""
    return job.algo if job.algo in TARGET_LEARNERS else None


def _check_length(folder: Path, stored: Job, job: Job) -> None:
    """A run can be shortened to what it has trained, or to the result that it last finished."""
    trained = finished_epoch(folder, stored) or max(saved_epochs(folder), default=0)
    if job.epochs < trained:
        raise InputError(
            f"--total_steps conflicts with {folder}, which has trained for "
            f"{trained * job.hyper.steps_per_epoch:,} steps. Give at least that many."
        )
    if stored.origin.calibrated_from and job.epochs > trained:
        raise InputError(
            f"{folder} was calibrated from another run, and cannot be extended. To train on, use "
            f"--init_from={folder} with another --out."
        )


def _resumed_job(folder: Path, given: Mapping[str, Any]) -> Job:
    job = read_config(folder).job
    given = {**given, "algo": None} if is_auto(given.get("algo")) else given
    stored, algo = job.settings(), algorithm_name(given.get("algo") or job.algo)
    values = parse(given, declarations(algo))
    for name, value in values.items():
        same = stored.get(name) == value or (name, value) == ("backend", "auto")
        # A Python object has no name to compare, so its sizes are checked later.
        if name in _NAMED and stored[name] and not {value, stored[name]} & {*TASKS, *ALGORITHMS}:
            same |= "<" in value[0] + stored[name][0]
        same |= name == "controller" and bool(
            job.controller
        )  # It may move, and its identity decides.
        if not same and name not in _FREE_ON_RESUME:
            held = f"{name}={stored[name]}" if name in stored else f"--algo={job.algo}"
            raise InputError(
                f"--{name}={value} conflicts with {folder}, which was trained with {held}. "
                "Drop the flag, or start a new run with another --out."
            )
    changes = {name: values[name] for name in (*_FREE_ON_RESUME, *_NAMED) if name in values}
    env = changes.setdefault("env", job.env)
    resumed = assemble(parse(with_env_unread(stored | changes)))
    _check_length(folder, job, resumed)
    if resumed.max_episodes and resumed.violation_target is None:
        raise InputError(f"--max_episodes has no effect, since {folder} has no violation target.")
    return dataclasses.replace(resumed, env=env, origin=job.origin)


def new_job(given: Mapping[str, Any]) -> Job:
    """With `init_from`, the source's settings stand in for the defaults where they still apply."""
    if given.get("init_from") is None:
        return resolve(given)
    folder = Path(parse({"init_from": given["init_from"]})["init_from"])
    source = read_config(folder).job
    stored, learner = source.settings(), _target_learner(source)
    # Without an algorithm, a target gets a learner that reads the flags, if possible the source's.
    algo = None if learner else source.algo
    given = parse({"algo": algo} | {k: v for k, v in given.items() if v is not None})
    for name in _NETWORK:
        if given.get(name, stored[name]) != stored[name]:
            raise InputError(
                f"--{name} conflicts with {folder}, whose policy has {stored[name]}. Drop it."
            )
    if given.get("env", source.env) != source.env:
        stored["env_kwargs"] = stored["reset_seeds"] = None
    if not source.has_limit_for(given.get("env", source.env)):
        stored["cost_limit"] = None
    kept = (
        "env",
        "env_kwargs",
        "reset_seeds",
        "seeds",
        "cost_limit",
        "bounds",
        "max_roughness",
        "violation_target",
        *_NETWORK,
    )
    inherited = {name: stored[name] for name in kept}
    if source.bounds and "bounds" in given:  # As in `eval`, the others stay.
        given["bounds"] = source.bounds | given["bounds"]
    job = resolve(inherited | given, learner or "target_ppo")
    if job.algo == source.algo and "preset" not in given:
        # An epoch's sizes must divide each other, so they are kept together or not at all.
        chosen = {*given, *(_EPOCH if any(name in given for name in _EPOCH) else ())}
        if source.origin.first_format:  # Earlier releases' defaults left out parts of EVO.
            chosen |= {"max_level", "prioritization"}
        job = job.changed(**{name: stored[name] for name in job.hyper_names if name not in chosen})
    gentle = job.hyper.fine_tuning_defaults(source.violation_target)
    job = job.changed(**{name: value for name, value in gentle.items() if name not in given})
    return job.with_origin(
        generation=source.origin.generation + 1,
        controller_identity=source.origin.controller_identity,
    )


class TrainingPlan(NamedTuple):
    """What to train, and where."""

    job: Job
    folder: Path | None  # None asks for a new one, which is named once the learner is known.
    resuming: bool = False
    # If the target's learner is left to us: the jobs to choose among, once the task is known.
    choices: tuple[Job, ...] = ()


def _new_plan(given: Mapping[str, Any], folder: Path | None) -> TrainingPlan:
    job = new_job(given)
    flags = parse(given)
    if not leaves_the_choice(flags) or job.algo not in TARGET_LEARNERS:
        return TrainingPlan(job, folder)
    others = []
    if job.algo == "target_ppo" and not {"init_from", "preset"} & flags.keys():
        with contextlib.suppress(InputError):  # It does not read all of the flags.
            others.append(resolve(flags | {"algo": "target_sac"}))
    return TrainingPlan(job, folder, choices=(job, *others))


def plan(given: Mapping[str, Any], out: str | Path | None, resume: bool) -> TrainingPlan:
    """Check a request to train, touching nothing."""
    if (folder := asked_folder(out, resume)) is None:
        return _new_plan(given, None)
    # A whole command, repeated with --resume, also works if it was killed before it wrote.
    whole_command = any(name not in _FREE_ON_RESUME for name in given if given[name] is not None)
    if resume and not (Resumable(folder, CONFIG).is_vacant and whole_command):
        return TrainingPlan(_resumed_job(folder, given), folder, True)
    new = _new_plan(given, folder)
    Resumable(folder, CONFIG).check_vacant()
    return new
