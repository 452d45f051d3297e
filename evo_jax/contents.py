"""A digest of what a Python object holds and computes, which is the same in any process."""

import collections
import dis
import functools
import hashlib
import itertools
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# A digest covers compiled code, so it can be compared only with one from this version of Python.
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

_MOST_OBJECTS = 20_000
_BOOKKEEPING = ("__", "_abc_")  # Names that Python adds to a class.
_LIBRARIES = {*sys.stdlib_module_names, "evo_jax"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None))


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (one for one in code.co_consts if isinstance(one, types.CodeType))
    return tuple(dict.fromkeys(itertools.chain(names, *map(_global_names, inner))))


def read_globals(function: types.FunctionType) -> list[Any]:
    """The values of the global names that `function`, and the functions inside it, read."""
    return [function.__globals__.get(name) for name in _global_names(function.__code__)]


def _is_installed(module: str | None) -> bool:
    """Whether a module comes with Python or a library. Its code is then named, but not read."""
    module = module or ""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] in _LIBRARIES or "-packages" in path


def _is_own(module: types.ModuleType) -> bool:
    """Whether a module is a file of the user's."""
    if _is_installed(getattr(module, "__name__", None)):
        return False
    return Path(getattr(module, "__file__", None) or "").is_file()


def _settings(module: types.ModuleType) -> dict[str, Any]:
    """A module's global values, functions and classes."""
    return {
        name: value
        for name, value in vars(module).items()
        if not (name.startswith("__") or isinstance(value, types.ModuleType))
    }


def _parts(item: Any) -> list[Any]:
    """What `item` is made of."""
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, list | tuple | collections.deque):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(repr(one) for one in item if isinstance(one, _PLAIN))
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_names, item.co_consts]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property | staticmethod | classmethod):
        return [getattr(item, "fget", None), getattr(item, "__func__", None)]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, types.FunctionType | type) and _is_installed(item.__module__):
        return [item.__qualname__, getattr(item, "__wrapped__", None)]
    if isinstance(item, types.FunctionType):
        cells = [cell for cell in item.__closure__ or () if cell != types.CellType()]
        defaults = item.__defaults__, item.__kwdefaults__
        return [item.__code__, defaults, [c.cell_contents for c in cells], read_globals(item)]
    if isinstance(item, type):
        own = {k: v for k, v in vars(item).items() if callable(v) or not k.startswith(_BOOKKEEPING)}
        return [own, item.__bases__]
    if isinstance(item, types.ModuleType):
        is_own, path = _is_own(item), Path(getattr(item, "__file__", None) or "")
        return [item.__name__, path.read_bytes(), _settings(item)] if is_own else [item.__name__]
    if "__wrapped__" in getattr(item, "__dict__", ()):  # Such as a jitted function.
        return [item.__wrapped__]
    # A Stable-Baselines3 model also holds its logs and its clock, which do not act.
    network = getattr(item, "__dict__", {}).get("policy")
    if _is_installed(type(item).__module__) and hasattr(type(network), "state_dict"):
        return [type(item), network]
    slots = (name for kind in type(item).__mro__ for name in vars(kind).get("__slots__", ()))
    held = [getattr(item, name, None) for name in slots if not name.startswith("__")]
    return [type(item), getattr(item, "__dict__", None), held]


def _walk(root: Any) -> Iterator[tuple[Any, bytes]]:
    """All that `root` refers to, each with the bytes that stand for it apart from its parts."""
    waiting, seen = [root], dict[int, Any]()
    while waiting and len(seen) < _MOST_OBJECTS:
        item = waiting.pop()
        if isinstance(item, _PLAIN):
            yield item, repr(item).encode()
        elif hasattr(type(item), "__array__") and (array := _as_array(item)) is not None:
            yield item, repr(array.shape).encode() + array.tobytes()
        elif id(item) not in seen:
            # Equal tuples are one object or two by chance. Being immutable, they form no cycle.
            if not isinstance(item, tuple):
                seen[id(item)] = item
            parts = _parts(item)
            yield item, f"{type(item).__name__} of {len(parts)}".encode()
            waiting += reversed(parts)


def reachable(root: Any) -> Iterator[Any]:
    """The objects that `root` holds, or that its code reads."""
    return (item for item, _ in _walk(root))


def _as_array(item: Any) -> np.ndarray | None:
    try:
        array = np.asarray(item.detach().cpu() if hasattr(item, "detach") else item)
    except Exception:
        return None
    return None if array.dtype.hasobject else array


def digest(item: Any) -> str:
    """The SHA-256 of the numbers, text and code in `item`, and in all that it refers to.

    A library's code counts by its name, and a native object by its type alone.
    """
    total = hashlib.sha256()
    for _, piece in _walk(item):
        total.update(len(piece).to_bytes(8) + piece)
    return total.hexdigest()


def own_modules() -> list[str]:
    """The names of the user's own modules that are loaded."""
    loaded = list(sys.modules.items())
    return [name for name, one in loaded if one and _is_own(one) and one.__name__ != "__main__"]


def module_digests(names: Iterable[str] | None = None) -> dict[str, str]:
    """A digest of each of the user's own modules that is loaded, or of those among `names`."""
    wanted = (name for name in own_modules() if names is None or name in names)
    return {name: digest(_settings(sys.modules[name])) for name in wanted}
