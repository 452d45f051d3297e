"""Finds what a user names as `module:name`."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from evo_jax.errors import blamed, unknown


def find_module(name: str, flag: str) -> ModuleType:
    # A console script, unlike `python -m`, does not look in the current folder.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    with blamed(f"importing {name!r} for {flag} (is it in this folder or on PYTHONPATH?)"):
        return importlib.import_module(name)


def find(reference: str, flag: str) -> Any:
    module_name, _, name = reference.partition(":")
    module = find_module(module_name, flag)
    if not hasattr(module, name):
        raise unknown(f"name in {module_name}", name, dir(module))
    return getattr(module, name)
