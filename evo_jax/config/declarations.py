"""Reads the settings that an algorithm declares, in a class whose name ends in `Settings`.

Such a class has a `setting(...)` for each setting of its own, and a plain value for each default
that it changes. It inherits those of the parts that the algorithm uses.
"""

import ast
import copy
import dataclasses
import functools
from pathlib import Path
from typing import Any

from evo_jax.config import values
from evo_jax.errors import InputError, unknown

Declared = dict[str, dataclasses.Field]
_ROOT = Path(__file__).parents[2]


@functools.cache
def built_in(module: str) -> dict[str, Any]:
    """The `Settings` classes of one of our modules, made from their source alone.

    Importing the module would load JAX, and make help and refusals several times slower. So these
    classes may use only each other and the names in `config/values.py`.
    """
    path, names = _ROOT.joinpath(*module.split(".")).with_suffix(".py"), dict(vars(values))
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            wanted = [alias for alias in node.names if alias.name.endswith("Settings")]
            names |= {a.asname or a.name: built_in(node.module)[a.name] for a in wanted}
        elif isinstance(node, ast.ClassDef) and node.name.endswith("Settings"):
            exec(compile(ast.Module([node], []), path, "exec"), names)
    return names


def own_fields(settings: type) -> Declared:
    return {k: v for k, v in vars(settings).items() if isinstance(v, dataclasses.Field)}


def declared(settings: type, common: Declared) -> Declared:
    """All that a class declares or inherits, after the `common` ones."""
    found = dict(common)
    for layer in reversed(settings.__mro__):
        found |= own_fields(layer)
    for layer in reversed(settings.__mro__):
        for name, value in vars(layer).items():
            if isinstance(value, dataclasses.Field):
                found[name] = value
            elif not name.startswith("_"):
                if name not in found:
                    error = unknown(f"setting in {layer.__name__}:", name, found)
                    raise InputError(f"{error} Declare a new one with setting(...).")
                found[name] = copy.copy(found[name])
                found[name].default = value
    return found
