"""A request to verify or tune, checked against any that it continues."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evo_jax.errors import InputError, unknown
from evo_jax.files import read_json, restored_path, stored_path, user_path, write_json
from evo_jax.importing import importable_name, note_given, note_stored, object_name
from evo_jax.jobs.resolution import check_countable, parse, parse_value
from evo_jax.settings.knobs import knob_ranges
from evo_jax.settings.objects import folder_of
from evo_jax.settings.values import Whole, json_object, text
from evo_jax.storage.folder import is_vacant, read_config
from evo_jax.storage.migrations import current_request
from evo_jax.tasks.task import TASK_SETTINGS, Task

REQUEST, VERDICT_FILE, PAGE = "request.json", "verdict.json", "index.html"
TUNED = "tuned.json"  # The controller that `tune` delivered.
FORMAT_VERSION = 2
EPISODE_COUNT = Whole(1, 10**9)

_TASK_FLAGS = (
    "env",
    "env_kwargs",
    "backend",
    "cost_limit",
    "violation_target",
    "watch",
    "reset_seeds",
)
_FREE_ON_RESUME = ("max_episodes", "workers", "worker_timeout", "bridge_python", "ray")
_OWN_FLAGS = {
    "controller": text,
    "controller_kwargs": json_object,
    "against": text,
    "seed": Whole(0),
    "by": text,
    "episodes": EPISODE_COUNT,
    "episode_seed": Whole(0),
    "corrects": text,
    "knobs": knob_ranges,
    "total_steps": Whole(1, 10**13),
}
_NOT_FLAGS_OF = {
    "verify": ("knobs", "total_steps"),
    "tune": ("against", "corrects", "episodes", "seed"),
}
CONTROLLERS = ("controller", "against", "corrects")
_MAY_BE_OBJECTS = ("env", *CONTROLLERS)
_EXAMPLES = {
    "env": "module:factory",
    "controller": "module:name, a folder of train or tune, or an .onnx or .c file",
    "cost_limit": "the most cost that an episode may have",
    "violation_target": "the share of episodes that may exceed it, such as 1%",
    "knobs": "the controller's arguments to turn, such as gain=0.1:2,window=3:9",
}


@dataclasses.dataclass(frozen=True)
class Request:
    """What `verify` or `tune` was asked."""

    settings: dict[str, Any]  # Parsed, by their flags' names. An object stands there by a name.
    objects: dict[str, Any]  # Those of them that were given as Python objects.
    task: Task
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


def _parsed(given: Mapping[str, Any], excluded: tuple[str, ...] = ()) -> dict[str, Any]:
    known = [name for name in (*_TASK_FLAGS, *_FREE_ON_RESUME, *_OWN_FLAGS) if name not in excluded]
    for name in given.keys() - set(known):
        raise unknown("setting", name, known)
    settings = parse({name: value for name, value in given.items() if name not in _OWN_FLAGS})
    for name in (name for name in _OWN_FLAGS if name in given):
        settings[name] = parse_value(name, given[name], _OWN_FLAGS[name])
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


def _continued(settings: dict[str, Any], stored: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The `stored` settings, with those of `settings` that may change."""
    # A folder must not start a program or reach a cluster. Its objects are checked later.
    free = {name: stored.pop(name, None) for name in (*_MAY_BE_OBJECTS, "bridge_python", "ray")}
    if free["ray"]:
        stored.pop("workers", None)  # They were the cluster's.
    stored = _parsed(stored) | {k: str(v) for k, v in free.items() if v and k in _MAY_BE_OBJECTS}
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
        held = _parsed({name: stored[name] for name in _TASK_FLAGS if name in stored})
    else:
        job = read_config(path).job
        held = {name: getattr(job, name) for name in _TASK_FLAGS}
        if not job.has_limit_for(settings.get("env", job.env)):
            del held["cost_limit"]
    names = ["env", "violation_target", "cost_limit"]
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
    settings = _parsed(named, _NOT_FLAGS_OF[command])
    objects = {name: value for name, value in objects.items() if not folder_of(value)}
    if out is not None and not str(out).strip():
        raise InputError("--out must not be empty")
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the verdict to continue")
    folder, earlier = None if out is None else user_path(out).absolute(), None
    if folder and not is_vacant(folder, REQUEST):
        if not resume:
            advice = "Add --resume to continue it, or c" if (folder / REQUEST).exists() else "C"
            raise InputError(f"{folder} already exists. {advice}hoose another --out.")
        earlier = read_request(folder)
        if (began := command_of(earlier)) != command:
            raise InputError(f"{folder} was begun by `{began}`. Go on with that, or change --out.")
        settings = _continued(settings, dict(earlier["settings"]), folder)
    else:
        settings = _from_run(settings) | settings
    for name in (name for name in _EXAMPLES if name not in (*settings, *_NOT_FLAGS_OF[command])):
        raise InputError(f"{command} needs --{name}: {_EXAMPLES[name]}.")
    check_countable(settings["violation_target"])
    if "episodes" in settings and "max_episodes" in settings:
        raise InputError(
            "give --episodes for a test of fixed size or --max_episodes, and not both."
        )
    (task := Task(**{name: settings[name] for name in TASK_SETTINGS if name in settings})).check()
    return Request(settings, objects, task, folder, earlier)
