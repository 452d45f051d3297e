"""A request to verify or tune, checked against any that it continues."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evo_jax.errors import InputError, unknown
from evo_jax.files import read_json, restored_path, stored_path, user_path, write_json
from evo_jax.importing import importable_name, note_given, note_stored, object_name
from evo_jax.jobs.resolution import check_countable, parse_value
from evo_jax.jobs.tests import SETTINGS_OF
from evo_jax.settings.declarations import fields_of
from evo_jax.settings.objects import folder_of
from evo_jax.storage.folder import read_config
from evo_jax.storage.migrations import current_request
from evo_jax.storage.resumable import Resumable, asked_folder

REQUEST, VERDICT_FILE, PAGE = "request.json", "verdict.json", "index.html"
TUNED = "tuned.json"  # The controller that `tune` delivered.
FORMAT_VERSION = 2

_TASK_FLAGS = (
    "env",
    "env_kwargs",
    "backend",
    "cost_limit",
    "bounds",
    "violation_target",
    "watch",
    "reset_seeds",
)
_FREE_ON_RESUME = ("max_episodes", "workers", "worker_timeout", "bridge_python", "ray")
CONTROLLERS = ("controller", "against", "corrects")
_MAY_BE_OBJECTS = ("env", *CONTROLLERS)
_EXAMPLES = {
    "env": "module:factory",
    "controller": "module:name, a folder of train or tune, or an .onnx or .c file",
    "cost_limit": "the most cost that an episode may have. Or give --bounds on keys of info",
    "violation_target": "the share of episodes that may exceed it, such as 1%",
    "knobs": "the controller's arguments to turn, such as gain=0.1:2,window=3:9",
}


@dataclasses.dataclass(frozen=True)
class Request:
    """What `verify` or `tune` was asked."""

    settings: dict[str, Any]  # Those that were given, parsed. An object stands there by a name.
    objects: dict[str, Any]  # Those of them that were given as Python objects.
    test: Any  # The same as `VerifySettings` or `TuneSettings`, with their defaults.
    folder: Path | None
    earlier: dict[str, Any] | None = None  # What request.json holds, if it is being continued.

    def given(self, name: str) -> Any:
        """The object or the text that was given for the flag `name`, or None."""
        return self.objects.get(name, self.settings.get(name))


def _name_of(given: Any) -> str:
    """An object's `module:name` if it can be imported again, a run's folder, or else `<Name>`."""
    return str(folder_of(given) or "") or importable_name(given) or object_name(given)


def located(flag: str, reference: str) -> str:
    """A controller's `reference`, with a file's or a folder's path made absolute."""
    path = user_path(reference)
    if reference.startswith("<") or (":" in reference and not path.exists()):
        return reference
    if (path / REQUEST).exists() and not (path / TUNED).exists():
        raise InputError(
            f"{path} holds no controller. If `tune` began it, finish it with --resume."
        )
    if path.is_dir():
        if not (path / TUNED).exists():
            read_config(path)
    elif path.suffix.lower() in (".zip", ".pkl", ".pt", ".pth", ".pickle"):
        raise InputError(
            f"--{flag}={reference} would have to be unpickled, which can run any code. Load it in "
            f"a module of your own, as `model = PPO.load(...)`, and give --{flag}=module:model."
        )
    elif path.suffix.lower() == ".py":
        raise InputError(f"give --{flag}={path.stem}:NAME, for a function or a class in {path}.")
    elif not path.is_file():
        raise InputError(f"--{flag}={reference} does not exist. Give {_EXAMPLES['controller']}.")
    return str(path.resolve())


def _parsed(given: Mapping[str, Any], command: str) -> dict[str, Any]:
    known = fields_of(SETTINGS_OF[command])
    for name in given.keys() - known.keys():
        raise unknown("setting", name, known)
    settings = {k: parse_value(k, value, known[k].metadata["parse"]) for k, value in given.items()}
    return settings | {k: located(k, settings[k]) for k in CONTROLLERS if k in settings}


def read_request(folder: Path) -> dict[str, Any]:
    """What request.json in `folder` holds."""
    if not (folder / REQUEST).is_file():
        raise InputError(f"{folder} has no {REQUEST}. Give a folder that `verify --out` wrote.")
    stored = read_json(folder / REQUEST)
    if isinstance(version := stored.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{folder} has format version {version}, which is newer. Upgrade evo-jax.")
    if not isinstance(settings := stored.get("settings"), dict) or "identity" not in stored:
        raise InputError(f"{folder / REQUEST} is damaged. Restore it from a copy.")
    settings |= {k: restored_path(settings[k], folder) for k in CONTROLLERS if k in settings}
    note_stored(folder, settings.values())
    return current_request(stored)


def write_request(folder: Path, settings: dict[str, Any], identity: list[Any]) -> None:
    """Store what was asked, and what identifies its controllers apart from their files."""
    settings = settings | {
        k: stored_path(settings[k], folder) for k in CONTROLLERS if k in settings
    }
    content = {"format_version": FORMAT_VERSION, "settings": settings, "identity": identity}
    write_json(folder / REQUEST, content)


def command_of(stored: dict[str, Any]) -> str:
    """The command that wrote the request `stored`."""
    return "tune" if "knobs" in stored["settings"] else "verify"


def _continued(
    settings: dict[str, Any], stored: dict[str, Any], folder: Path, command: str
) -> dict[str, Any]:
    """The `stored` settings, with those of `settings` that may change."""
    # A folder must not start a program or reach a cluster. Its objects are checked later.
    free = {name: stored.pop(name, None) for name in (*_MAY_BE_OBJECTS, "bridge_python", "ray")}
    if free["ray"]:
        stored.pop("workers", None)  # They were the cluster's.
    stored = _parsed(stored, command) | {
        k: str(v) for k, v in free.items() if v and k in _MAY_BE_OBJECTS
    }
    if "episodes" in stored and (
        "max_episodes" in settings
        or settings.get("episodes", stored["episodes"]) != stored["episodes"]
    ):
        raise InputError(
            f"{folder} holds a test of exactly {stored['episodes']:,} episodes, which has spent "
            "all of its 5% and cannot be extended. Use --max_episodes with another --out."
        )
    for name, value in settings.items():
        held = stored.get(name, 0 if name == "episode_seed" else None)
        unnamed = name in _MAY_BE_OBJECTS and held and "<" in value[0] + held[0]
        if value != held and name not in _FREE_ON_RESUME and not unnamed:
            raise InputError(
                f"--{name}={value} conflicts with {folder}, which was judged with {name}={held}. "
                "Drop the flag, or choose another --out."
            )
    return stored | settings


def _from_run(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's own environment, limit and target, which stand in for any that are not given.

    A folder of `tune` has them too.
    """
    if not (path := Path(settings.get("controller", "<none>"))).is_dir():
        return {}
    if (path / TUNED).exists():
        stored = read_request(path)["settings"]
        held = _parsed({name: stored[name] for name in _TASK_FLAGS if name in stored}, "tune")
    else:
        job = read_config(path).job
        held = {name: getattr(job, name) for name in _TASK_FLAGS}
        if not job.has_limit_for(settings.get("env", job.env)):
            del held["cost_limit"]
    names = ["env", "violation_target", "cost_limit", "bounds"]
    if settings.get("env", held.get("env")) == held.get("env"):
        names += ["env_kwargs", "backend", "reset_seeds"]
    return {name: held[name] for name in names if held.get(name) is not None}


def request(
    given: Mapping[str, Any], out: str | Path | None, resume: bool, command: str = "verify"
) -> Request:
    """Check the flags or keywords of `verify` or `tune`, touching nothing."""
    given = {name: value for name, value in given.items() if value is not None}
    note_given(given.values())
    objects = {
        k: v for k, v in given.items() if k in _MAY_BE_OBJECTS and not isinstance(v, str | Path)
    }
    named = given | {name: _name_of(value) for name, value in objects.items()}
    settings = _parsed(named, command)
    objects = {name: value for name, value in objects.items() if not folder_of(value)}
    folder, earlier = asked_folder(out, resume), None
    if folder and not (kept := Resumable(folder, REQUEST)).is_vacant:
        if not resume:
            kept.check_vacant()
        earlier = read_request(folder)
        if (began := command_of(earlier)) != command:
            raise InputError(f"{folder} was begun by `{began}`. Go on with that, or change --out.")
        settings = _continued(settings, dict(earlier["settings"]), folder, command)
    else:
        held = _from_run(settings)
        if "bounds" in held.keys() & settings.keys():  # As in `eval`, the others stay.
            settings["bounds"] = dict(sorted((held["bounds"] | settings["bounds"]).items()))
        settings = held | settings
    needed = (name for name in _EXAMPLES if name in fields_of(SETTINGS_OF[command]))
    bounded = {"cost_limit": None} if "bounds" in settings else {}
    for name in (name for name in needed if name not in bounded | settings):
        raise InputError(f"{command} needs --{name}: {_EXAMPLES[name]}.")
    check_countable(settings["violation_target"])
    if "episodes" in settings and "max_episodes" in settings:
        raise InputError(
            "give --episodes for a test of fixed size or --max_episodes, and not both."
        )
    (test := SETTINGS_OF[command](**bounded | settings)).check()
    return Request(settings, objects, test, folder, earlier)
