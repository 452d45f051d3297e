"""Names for a user's network or controller, which may have been given as a Python object."""

import contextlib
import copy
import itertools
from pathlib import Path
from typing import Any

from evo_jax.contents import digest
from evo_jax.errors import InputError
from evo_jax.files import user_path
from evo_jax.importing import find, importable_name, object_name

_OBJECTS: dict[tuple[str, str], Any] = {}  # By the flag, and by the name that a run stores.


def stand_in(flag: str, name: str | None, given: Any) -> None:
    """From now on, take `given` for the object that a run's `flag` calls `name`."""
    if name is None:
        raise InputError(f"this run has no {flag} of your own. Drop {flag}=.")
    if not name.startswith("<"):
        return  # It is found by its name, and its hash shows whether it is the same.
    if isinstance(given, str):
        given = find(given, f"{flag}=")
    with contextlib.suppress(Exception):  # The user may go on using theirs, and so change it.
        given = copy.deepcopy(given)
    _OBJECTS[flag, name] = given


def _name(flag: str, given: Any) -> str:
    """An object's `module:name`, or else a `<Name>` by which it, and no other, is remembered."""
    if name := importable_name(given):
        return name
    first, own = object_name(given), digest(given)
    names = itertools.chain([first], (f"{first[:-1]} {n}>" for n in itertools.count(2)))
    name = next(one for one in names if digest(_OBJECTS.get((flag, one), given)) == own)
    stand_in(flag, name, given)
    return name


def recalled(flag: str, name: str) -> Any:
    """The object that stands for `name`, or else the name itself if that can be found."""
    if (flag, name) not in _OBJECTS and name.startswith("<"):
        raise InputError(
            f"this run's {flag} was the Python object {name}, which cannot be found again. Pass "
            f"it as {flag}= to evo_jax.load, or set `{flag}` in config.json to its module:name."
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
