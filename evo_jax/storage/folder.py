"""A run's config.json, and the checks that an environment fits it."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evo_jax.algorithms.registry import ALGORITHMS, algorithm_name
from evo_jax.envs.spec import Spec
from evo_jax.envs.symmetry import Symmetry
from evo_jax.errors import InputError
from evo_jax.files import read_json, restored_path, stored_path, write_json
from evo_jax.importing import note_stored
from evo_jax.jobs.job import JOB_SETTINGS, Job, Origin
from evo_jax.jobs.resolution import NOT_SETTINGS, assemble, parse, with_env_unread
from evo_jax.settings.common import COMMON
from evo_jax.settings.values import setting
from evo_jax.storage import migrations
from evo_jax.storage.migrations import FORMAT_VERSION

CONFIG, SUMMARY, CHECKPOINTS = "config.json", "summary.json", "checkpoints"
VERDICT = "verdict"  # The folder of the verdict's episodes.

_PATHS: tuple[str, ...] = ("controller", "init_from")
_PACKAGES = ("evo-jax", "jax", "jaxlib", "flax", "optax", "numpy", "mujoco", "brax", "gymnasium")


class Stored(NamedTuple):
    """What config.json holds."""

    job: Job
    backend: str  # For a user's own environment: its kind.
    spec: dict[str, Any]


def _with_paths(config: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """`config`, with `change` applied to each entry that may be a path."""
    paths = {name: change(config[name]) for name in _PATHS if name in config}
    if source := (origin := config.get("run_origin", {})).get("calibrated_from"):
        paths["run_origin"] = origin | {"calibrated_from": change(source)}
    return config | paths


def with_whole_paths(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`config`, whose paths were stored relative to `folder`, with paths that hold anywhere."""
    return _with_paths(config, functools.partial(restored_path, folder=folder))


def write_config(folder: Path, job: Job, backend: str, spec: Any) -> None:
    """Store `job`, its back end, its environment's `Spec` and the packages' versions."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    extras: dict[str, Any]
    extras = {"backend": backend, "spec": dataclasses.asdict(spec), "versions": versions}
    extras["run_origin"] = dataclasses.asdict(job.origin)
    config = {"format_version": FORMAT_VERSION, **job.settings(), **extras}
    write_json(folder / CONFIG, _with_paths(config, functools.partial(stored_path, folder=folder)))


def _stored_job(settings: dict[str, Any]) -> Job:
    """A user's algorithm is not imported to read its run, so its own settings stay as stored."""
    if algorithm_name(settings.get("algo", Job.algo)) in ALGORITHMS:
        return assemble(parse(settings))
    built_in = JOB_SETTINGS | COMMON
    own = {k: setting(v, str, "") for k, v in settings.items() if k not in built_in}
    for field in own.values():
        field.default = tuple(field.default) if isinstance(field.default, list) else field.default
    return assemble(
        parse({k: v for k, v in settings.items() if k not in own}, COMMON), COMMON | own
    )


def _job_in(config: dict[str, Any]) -> Job:
    """The job that a config.json describes."""
    # Opening a run must not start a program, or reach a cluster, that the folder names.
    settings = {k: v for k, v in config.items() if k not in (*NOT_SETTINGS, "bridge_python")}
    if settings.pop("ray", None):
        settings["workers"] = None  # They were the cluster's.
    env, job = str(settings["env"]), _stored_job(with_env_unread(settings))
    return dataclasses.replace(job, env=env, ray=None, origin=Origin(**config["run_origin"]))


def read_config(folder: Path) -> Stored:
    """A run's settings, in any released format. No code that the folder names is imported."""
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
    if missing := [
        name for name in ("format_version", "spec", "backend", "env") if name not in config
    ]:
        raise InputError(f"{path} is damaged: it has no {missing[0]}")
    try:
        config = with_whole_paths(migrations.current_config(config), folder)
        note_stored(folder, config.values())
        return Stored(_job_in(config), config["backend"], config["spec"])
    except (InputError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of the finished run in `folder`, in any released format."""
    summary = read_json(folder / SUMMARY)
    try:
        verdict = summary.get("verdict")
        return summary | {"verdict": verdict and migrations.current_verdict(verdict)}
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{folder / SUMMARY} is damaged: {error!r}") from None


def saved_epochs(folder: Path) -> list[int]:
    """The epochs of a run's checkpoints, newest first."""
    names = (path.name for path in (folder / CHECKPOINTS).glob("*"))
    return sorted((int(name) for name in names if name.isdigit()), reverse=True)


def finished_epoch(folder: Path, job: Job) -> int | None:
    """The epoch that summary.json describes. An unfinished extension may have gone beyond it."""
    steps = read_json(folder / SUMMARY).get("steps") if (folder / SUMMARY).exists() else None
    return steps // job.hyper.steps_per_epoch if isinstance(steps, int) else None


def change_stamp(folder: Path) -> list[Any]:
    """Values that change whenever the run in `folder` does."""
    files = (folder / name for name in (CONFIG, SUMMARY, "metrics.csv", CHECKPOINTS))
    return [
        (one.st_ino, one.st_mtime_ns, one.st_size)
        for one in map(Path.stat, filter(Path.exists, files))
    ]


def check_spec(folder: Path, spec: Any, same_length: bool = True) -> None:
    """Refuse an environment other than the kind that the run was trained on.

    Without `same_length`, its episodes may have another time limit.
    """
    job, backend, stored = read_config(folder)
    if job.hyper.symmetry and Symmetry(**stored["symmetry"]) != spec.symmetry:
        raise InputError(
            f"this environment's symmetry is not the one that {folder} was trained with. Use the "
            "environment that it was trained on."
        )
    # A Gymnasium environment decides how long its episodes are.
    check_fit(
        stored_spec(folder, stored), spec, str(folder), same_length and backend != "gymnasium"
    )


def stored_spec(folder: Path, fields: dict[str, Any]) -> Spec:
    """The `Spec` whose `fields` are in the config.json of `folder`."""
    try:
        return Spec.from_json(fields)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the spec in {folder}'s config.json is damaged") from None


def check_fit(trained: Spec, spec: Spec, name: str, same_length: bool = False) -> None:
    """Refuse an environment whose observations or actions are not those of the policy `name`."""
    fix = "Use the environment that it was trained on."
    if trained.critic_only and trained.visible_structure == spec.observation_structure:
        # A plant need not report what was only for the critics.
        size, form = len(trained.visible), trained.visible_structure
        trained = dataclasses.replace(trained, observation_size=size, observation_structure=form)
    if trained.observation_structure != spec.observation_structure:
        raise InputError(
            f"this environment's observations have other parts than those that {name} was trained "
            f"with. {fix}"
        )
    fields = ["observation_size", "action_low", "action_high", "is_whole", "is_choice", "masked"]
    for field in fields + ["max_episode_steps"] * same_length:
        ours, theirs = getattr(trained, field), getattr(spec, field)
        # Some back ends give action bounds in float32.
        if np.float32(ours).tolist() != np.float32(theirs).tolist():
            raise InputError(
                f"this environment's {field} is {theirs}, but {name} was trained with {ours}. {fix}"
            )
