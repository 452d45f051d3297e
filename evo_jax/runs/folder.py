"""A run's config.json and its lock. Imports no JAX, so refusals are quick."""

import contextlib
import dataclasses
import importlib.metadata
import itertools
import platform
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evo_jax.config.algorithms import ALGORITHMS, algorithm_name
from evo_jax.config.hyper import COMMON
from evo_jax.config.job import (
    INCIDENTAL,
    JOB_SETTINGS,
    Job,
    accepted,
    assemble,
    checked,
    declarations,
    parse,
    resolve,
)
from evo_jax.config.values import setting
from evo_jax.envs import structure
from evo_jax.envs.tasks.catalog import TASKS
from evo_jax.errors import InputError
from evo_jax.files import file_stem, partial_path, read_json, take_lock, write_json

FORMAT_VERSION = 2
CONFIG, SUMMARY, _LOCK = "config.json", "summary.json", ".lock"

_PACKAGES = ("evo-jax", "jax", "jaxlib", "flax", "optax", "numpy", "mujoco", "brax", "gymnasium")
_NOT_SETTINGS = ("format_version", "spec", "versions")
_NAMED = ("env", "algo")
_FREE_ON_RESUME = ("total_steps", *INCIDENTAL)
_NETWORK = ("hidden_sizes", "activation", "normalize_obs", "symmetry")
_NOT_INHERITED = (*_FREE_ON_RESUME, "backend", "init_from")
_EPOCH = ("steps_per_epoch", "num_envs", "action_repeat")
_FINE_TUNING_RATE = 0.25


class Stored(NamedTuple):
    job: Job
    backend: str  # For a user's own environment: its kind.
    spec: dict[str, Any]


def write_config(folder: Path, job: Job, backend: str, spec: Any) -> None:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    extras = {"backend": backend, "spec": dataclasses.asdict(spec), "versions": versions}
    write_json(folder / CONFIG, {"format_version": FORMAT_VERSION, **job.settings(), **extras})


def _stored_job(settings: dict[str, Any]) -> Job:
    """A user's algorithm is not imported to read its run, so its own settings stay as stored."""
    if algorithm_name(settings.get("algo", Job.algo)) in ALGORITHMS:
        return assemble(parse(settings))
    own = {k: setting(v, str, "") for k, v in settings.items() if k not in JOB_SETTINGS | COMMON}
    for field in own.values():
        field.default = tuple(field.default) if isinstance(field.default, list) else field.default
    return assemble(
        parse({k: v for k, v in settings.items() if k not in own}, COMMON), COMMON | own
    )


def read_config(folder: Path) -> Stored:
    path = folder / CONFIG
    if not path.is_file():
        inner = sorted(str(config.parent) for config in folder.glob(f"*/{CONFIG}"))
        hint = f" Did you mean {inner[0]}?" if inner else " Give a folder that `train` wrote."
        raise InputError(f"{folder} is not a run: it has no {CONFIG}.{hint}")
    config = read_json(path)
    version = config.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this evo-jax reads versions up to "
            f"{FORMAT_VERSION}. Upgrade evo-jax."
        )
    if missing := [name for name in (*_NOT_SETTINGS, "backend", "env") if name not in config]:
        raise InputError(f"{path} is damaged: it has no {missing[0]}")
    # Opening a run must not start a program that the folder names.
    settings = {k: v for k, v in config.items() if k not in (*_NOT_SETTINGS, "bridge_python")}
    if str(settings["env"]) not in TASKS:
        settings["backend"] = "auto"
    try:
        # The module that registered a Gymnasium id need not be imported to read its run.
        env = str(settings["env"])
        job = _stored_job(settings | {"env": env if env in TASKS else "<unread>"})
        return Stored(dataclasses.replace(job, env=env), config["backend"], config["spec"])
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def check_spec(folder: Path, spec: Any) -> None:
    """Refuse an environment other than the kind that the run was trained on."""
    stored = read_config(folder).spec
    if structure.from_json(stored.get("observation_structure", [])) != spec.observation_structure:
        raise InputError(
            f"this environment's observations have other parts than those that {folder} was "
            "trained with. Use the environment that it was trained on."
        )
    for name in ("observation_size", "action_low", "action_high", "max_episode_steps"):
        value = getattr(spec, name)
        # Some back ends give action bounds in float32.
        if np.float32(value).tolist() != np.float32(stored.get(name, np.nan)).tolist():
            raise InputError(
                f"this environment's {name} is {value}, but {folder} was trained with "
                f"{stored.get(name)}. Use the environment that it was trained on."
            )


def is_vacant(folder: Path) -> bool:
    """Whether the folder is missing, empty, or was left before its config was written."""
    if not folder.exists():
        return True
    leftovers = {folder / _LOCK, partial_path(folder / CONFIG)}
    return folder.is_dir() and set(folder.iterdir()) <= leftovers


def check_vacant(folder: Path) -> None:
    if not is_vacant(folder):
        resume = "Add --resume to continue it, or c" if (folder / CONFIG).exists() else "C"
        raise InputError(f"{folder} already exists. {resume}hoose another --out.")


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


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system lifts the lock however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK).open("w")
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Choose another --out, or mend this one."
        ) from None
    with lock:
        if not take_lock(lock, wait=False):
            raise InputError(
                f"another process is writing to {folder}. Wait for it, or choose another --out."
            )
        yield
