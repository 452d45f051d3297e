"""A request to train, checked against the run that it continues or starts from. Imports no JAX."""

import dataclasses
import itertools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from evo_jax.config.algorithms import ALGORITHMS, algorithm_name
from evo_jax.config.job import (
    INCIDENTAL,
    Job,
    accepted,
    assemble,
    checked,
    declarations,
    parse,
    resolve,
)
from evo_jax.envs.tasks.catalog import TASKS
from evo_jax.errors import InputError
from evo_jax.files import file_stem
from evo_jax.runs.folder import check_vacant, is_vacant, read_config

_NAMED = ("env", "algo")
_FREE_ON_RESUME = ("total_steps", *INCIDENTAL)
_NETWORK = ("hidden_sizes", "activation", "normalize_obs", "symmetry")
_NOT_INHERITED = (*_FREE_ON_RESUME, "backend", "init_from")
_EPOCH = ("steps_per_epoch", "num_envs", "action_repeat")
_FINE_TUNING_RATE = 0.25


def _default_folder(job: Job) -> Path:
    task = file_stem(job.env)
    stem = f"{file_stem(job.algo)}-{task}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


def _resumed_job(folder: Path, given: Mapping[str, Any]) -> Job:
    job = read_config(folder).job
    algo = algorithm_name(given.get("algo") or job.algo)
    stored, values = job.settings(), parse(given, accepted(algo))
    for name, value in values.items():
        same = stored.get(name) == value or (name, value) == ("backend", "auto")
        # A Python object has no name to compare, so its sizes are checked later.
        if name in _NAMED and not {value, stored[name]} & {*TASKS, *ALGORITHMS}:
            same |= "<" in value[0] + stored[name][0]
        if not same and name not in _FREE_ON_RESUME:
            held = f"{name}={stored[name]}" if name in stored else f"--algo={job.algo}"
            raise InputError(
                f"--{name}={value} conflicts with {folder}, which was trained with {held}. "
                "Drop the flag, or start a new run with another --out."
            )
    if values.get("total_steps", job.total_steps) < job.total_steps:
        raise InputError(
            f"--total_steps conflicts with {folder}, which was set to {job.total_steps:,} steps. "
            "A run can be extended, but not shortened."
        )
    changes = {name: values[name] for name in (*_FREE_ON_RESUME, *_NAMED) if name in values}
    env = changes.pop("env", job.env)
    job = assemble(parse(stored | changes | {"env": env if env in TASKS else "<unread>"}))
    return dataclasses.replace(job, env=env)


def new_job(given: Mapping[str, Any]) -> Job:
    """With `init_from`, the source's settings stand in for the defaults where they still apply."""
    if given.get("init_from") is None:
        return resolve(given)
    folder = Path(parse({"init_from": given["init_from"]})["init_from"])
    source = read_config(folder).job
    stored = {k: v for k, v in source.settings().items() if k not in _NOT_INHERITED}
    given = {"algo": source.algo} | {k: v for k, v in given.items() if v is not None}
    given = parse(given)
    for name in _NETWORK:
        if given.get(name, stored[name]) != stored[name]:
            raise InputError(
                f"--{name} conflicts with {folder}, whose policy has {stored[name]}. Drop it."
            )
    if given.get("env", source.env) != source.env:
        stored["env_kwargs"] = None
    kept = {name: stored[name] for name in ("env", "env_kwargs", "seeds", "cost_limit", *_NETWORK)}
    if given["algo"] == "evo" and source.hyper.violation_target is not None:
        kept["violation_target"] = source.hyper.violation_target
        if source.learner == "targets.trust_region":
            kept["target_learner"] = "trust_region"
    job = resolve(kept | given)
    if job.learner == source.learner and "preset" not in given:
        # An epoch's sizes must divide each other, so they are kept together or not at all.
        chosen = {*given, *(_EPOCH if any(name in given for name in _EPOCH) else ())}
        job = job.with_hyper(**{name: stored[name] for name in job.read if name not in chosen})
    if job.learner == "targets.clipped":
        # A trained policy needs neither a first run's large steps nor its loose first aim.
        usual: Any = declarations(job.learner)
        gentle = {k: _FINE_TUNING_RATE * usual[k].default for k in ("actor_lr", "critic_lr")}
        gentle["first_aim"] = source.hyper.violation_target or job.hyper.first_aim
        job = job.with_hyper(**{k: v for k, v in gentle.items() if k not in given})
    return checked(job)


class Plan(NamedTuple):
    job: Job
    folder: Path
    resuming: bool


def plan(given: Mapping[str, Any], out: str | Path | None, resume: bool) -> Plan:
    """Check a request to train, touching nothing."""
    if out is not None and not str(out).strip():
        raise InputError("--out must not be empty")
    if out is None:
        if resume:
            raise InputError("--resume needs --out, the folder of the run to continue")
        job = new_job(given)
        return Plan(job, _default_folder(job), False)
    folder = Path(out).expanduser()
    # A whole command, repeated with --resume, also works if it was killed before it wrote.
    whole_command = any(name not in _FREE_ON_RESUME for name in given if given[name] is not None)
    if resume and not (is_vacant(folder) and whole_command):
        return Plan(_resumed_job(folder, given), folder, True)
    job = new_job(given)
    check_vacant(folder)
    return Plan(job, folder, False)
