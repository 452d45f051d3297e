"""Names for a user's network or controller, which may have been given as a Python object."""

import itertools
from pathlib import Path
from typing import Any

from evo_jax.errors import InputError
from evo_jax.files import user_path
from evo_jax.importing import importable_name, object_name

_OBJECTS: dict[tuple[str, str], Any] = {}  # By the flag, and by the name that a run stores.


def stand_in(flag: str, name: str | None, given: Any) -> None:
    """Take `given` for the object, or the moved file, that a run's `flag` calls `name`."""
    if name is None:
        raise InputError(f"this run has no {flag} of your own. Drop --{flag}.")
    if name.startswith("<") or (Path(name).is_absolute() and not Path(name).exists()):
        _OBJECTS[flag, name] = str(given) if isinstance(given, Path) else given
    elif (own := controller_name(given)) != name and not own.startswith("<"):
        raise InputError(f"this run's {flag} is {name}, and not {own}. Drop --{flag}.")


def _name(flag: str, given: Any) -> str:
    """An object's `module:name`, or else a `<Name>` by which it, and no other, is remembered."""
    if name := importable_name(given):
        return name

    def is_free(name: str) -> bool:
        held = _OBJECTS.get((flag, name), given)
        return held is given or (flag == "network" and held == given)  # A module has no state.

    first = object_name(given)
    names = itertools.chain([first], (f"{first[:-1]} {n}>" for n in itertools.count(2)))
    _OBJECTS[flag, name := next(filter(is_free, names))] = given
    return name


def recalled(flag: str, name: str) -> Any:
    """The object that stands for `name`, or else the name itself if that can be found."""
    if (flag, name) not in _OBJECTS and name.startswith("<"):
        raise InputError(
            f"this run's {flag} was the Python object {name}, which cannot be found again. Pass "
            f"it as {flag}= to evo_jax.load, or as --{flag}=module:name."
        )
    return _OBJECTS.get((flag, name), name)


def network_name(value: Any) -> str:
    """The name of a Flax module."""
    if not isinstance(value, str):
        return _name("network", value)
    if ":" not in value and not value.startswith("<"):
        raise ValueError("must be module:Class, for a Flax module")
    return value.strip()


def folder_of(given: Any) -> Path | None:
    """The folder of a `Run`, or of a result of `tune`. Any other object has none."""
    is_ours = type(given).__module__.startswith("evo_jax.")
    return getattr(given, "path", None) if is_ours else None


def controller_name(value: Any) -> str:
    """The name of a controller, or the absolute path of its file or folder."""
    if not isinstance(value := folder_of(value) or value, str | Path):
        return _name("controller", value)
    if not (name := str(value).strip()):
        raise ValueError("must not be empty")
    return str(user_path(name).resolve()) if user_path(name).exists() else name
