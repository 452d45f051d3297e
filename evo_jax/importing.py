"""Imports the user's own code from a reference of the form `module:name`."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from evo_jax.errors import blamed, unknown


def find_module(name: str, flag: str) -> ModuleType:
    """Import and return the module `name`, searching the current folder as well.

    A failure raises `InputError`, whose message names `flag` as the source of the name.
    """
    # A console script, unlike `python -m`, does not look in the current folder.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    with blamed(f"importing {name!r} for {flag} (is it in this folder or on PYTHONPATH?)"):
        return importlib.import_module(name)


def find(reference: str, flag: str) -> Any:
    """Return the object that a `module:name` reference points to. `flag` is for error messages."""
    module_name, _, name = reference.partition(":")
    module = find_module(module_name, flag)
    if not hasattr(module, name):
        raise unknown(f"name in {module_name}", name, dir(module))
    return getattr(module, name)


def object_name(given: Any) -> str:
    """What stands for a Python object where its `module:name` would, such as `<Oven>`."""
    return f"<{getattr(given, '__name__', type(given).__name__)}>"


def importable_name(given: Any) -> str | None:
    """The `module:name` by which another process can import `given`, if there is one."""
    module, name = getattr(given, "__module__", ""), getattr(given, "__qualname__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is given
    return f"{module}:{name}" if importable else None


def is_same_name(one: str, other: str) -> bool:
    """Whether two names can mean one thing. An object `<Oven>` may be `plant:Oven` elsewhere."""
    if "<" not in one[:1] + other[:1]:
        return one == other
    return len({name.strip("<>").rpartition(":")[2] for name in (one, other)}) == 1
