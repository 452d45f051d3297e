"""Imports the user's own code from a reference of the form `module:name`.

Anyone may have written a stored folder. So a name that only a folder gives must lead to the user's
own modules, which lie outside the standard library, site-packages and that folder.
"""

import copy
import dataclasses
import importlib
import importlib.util
import inspect
import os
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from evo_jax.errors import InputError, blamed, unknown
from evo_jax.files import user_path

_NOT_THE_USERS = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parent)
_given_by_user: set[str] = set()
_named_by: dict[str, set[Path]] = defaultdict(set)  # The folders that hold each name.


def note_given(values: Iterable[Any]) -> None:
    """Remember the names among `values` as the user's own choice, whichever folder has them too."""
    names = (one if isinstance(one, str | Path) else importable_name(one) for one in values)
    for name in (str(name).strip() for name in names if name):
        _given_by_user.update([name, os.path.realpath(user_path(name))])


def note_stored(folder: Path, values: Iterable[Any]) -> None:
    """Remember that the names among `values` were read from `folder`."""
    for name in values:
        if isinstance(name, str):
            _named_by[name.strip()].add(folder.resolve())


def is_own(path: Path) -> bool:
    """Whether a file belongs neither to Python, nor to an installed package, nor to evo-jax."""
    installed = {"site-packages", "dist-packages"}.intersection(path.parts)
    return not (installed or any(map(path.is_relative_to, _NOT_THE_USERS)))


def _places_of(module: str | None) -> list[Path]:
    """The file or the folders of a module's outermost package, which is not imported for this."""
    try:
        spec = importlib.util.find_spec((module or "").partition(".")[0])
    except (ImportError, ValueError):
        return []
    places = spec and ([spec.origin] if spec.has_location else spec.submodule_search_locations)
    return [Path(str(place)).resolve() for place in places or ()]


def check_allowed(name: str, flag: str, places: list[Path], installed_too: bool = False) -> None:
    """Refuse code in these `places` if only a folder asks for it, and it is not the user's own."""
    folders = () if name in _given_by_user else _named_by.get(name, ())
    for folder in folders:
        if not places or any(
            place.is_relative_to(folder) or not (installed_too or is_own(place)) for place in places
        ):
            raise InputError(
                f"{folder} names {name}, which is not found among your own modules, and a folder "
                f"starts no other code. Go to your project's folder or add it to PYTHONPATH, or "
                f"if you trust that name, give it yourself as {flag}={name}."
                + " With a folder as the controller, give it as --against."
                * (flag == "--controller")
            )


def find_module(reference: str, flag: str, registers: bool = False) -> ModuleType:
    """Import the module of `module:name`, searching the current folder as well.

    A failure raises `InputError`, whose message names `flag` as the source of the name. A folder
    may also name an installed package that `registers` a Gymnasium id.
    """
    # A console script, unlike `python -m`, does not look in the current folder.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    name = reference.partition(":")[0]
    is_library = name.partition(".")[0] not in sys.stdlib_module_names and "__main__" not in name
    check_allowed(reference, flag, _places_of(name), registers and is_library)
    with blamed(f"importing {name!r} for {flag} (is it in this folder or on PYTHONPATH?)"):
        return importlib.import_module(name)


def find(reference: str, flag: str) -> Any:
    """Return the object that a `module:name` reference points to. `flag` is for error messages."""
    module, name = find_module(reference, flag), reference.partition(":")[2]
    if not hasattr(module, name):
        raise unknown(f"name in {module.__name__}", name, dir(module))
    found = getattr(module, name)
    if not is_object(found):  # The module may only have imported it.
        check_allowed(reference, flag, _places_of(getattr(found, "__module__", None)))
    return found


def is_object(found: Any) -> bool:
    """Whether `found` can hold state of its own, unlike a class or a function."""
    return not (inspect.isclass(found) or inspect.isfunction(found) or inspect.isbuiltin(found))


@dataclasses.dataclass(frozen=True)
class Named:
    """The user's `module:name`, which each process imports for itself."""

    reference: str
    flag: str

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(resolved(self), memo)


def by_name(given: Any, flag: str) -> Any:
    """`given` as `Named` if it is a name or can be imported by one. Anything else is *live*."""
    reference = given if isinstance(given, str) else importable_name(given)
    return Named(reference, flag) if reference else given


def resolved(given: Any) -> Any:
    """The object that `given` names, or else `given` itself."""
    return find(given.reference, given.flag) if isinstance(given, Named) else given


def module_files(given: Any) -> list[Path]:
    """The file of the user's module that `given` is `Named` in, if there is one."""
    name = given.reference.partition(":")[0] if isinstance(given, Named) else ""
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    return [file] if file.is_file() and is_own(file.resolve()) else []


def own_modules() -> dict[str, ModuleType]:
    """The user's own modules that this process has imported, without the running script."""
    files = {
        name: getattr(one, "__dict__", {}).get("__file__") for name, one in [*sys.modules.items()]
    }
    return {
        name: sys.modules[name]
        for name, file in files.items()
        if file and "-packages" not in file and name not in ("__main__", "__mp_main__")
        if is_own(Path(file)) and is_own(Path(file).resolve()) and Path(file).is_file()
    }


def object_name(given: Any) -> str:
    """What stands for a Python object where its `module:name` would, such as `<Oven>`."""
    return f"<{getattr(given, '__name__', type(given).__name__)}>"


def importable_name(given: Any) -> str | None:
    """The `module:name` by which another process can import `given`, if there is one."""
    module, name = getattr(given, "__module__", ""), getattr(given, "__qualname__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is given
    return f"{module}:{name}" if name and importable else None


def is_same_name(one: str, other: str) -> bool:
    """Whether two names can mean one thing. An object `<Oven>` may be `plant:Oven` elsewhere."""
    if "<" not in one[:1] + other[:1]:
        return one == other
    return len({name.strip("<>").rpartition(":")[2] for name in (one, other)}) == 1
