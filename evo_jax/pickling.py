"""Sends live objects to a worker, and tells whether two hold the same values. Imports no JAX.

All that is unpickled here, this command has pickled from objects in its own memory.
"""

import contextlib
import hashlib
import inspect
import io
import pickle
import warnings
from collections.abc import Iterable
from typing import Any

import cloudpickle

from evo_jax.importing import own_modules


def _set_attributes(item: Any, attributes: dict[str, Any]) -> None:
    vars(item).update(attributes)


class _ByAttributes(cloudpickle.Pickler):
    """Gymnasium's EzPickle would build an object anew, and lose every change made to it since."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type) or "_ezpickle_args" not in getattr(item, "__dict__", ()):
            return super().reducer_override(item)
        return object.__new__, (type(item),), vars(item), None, None, _set_attributes


class _Comparable(_ByAttributes):
    """Gives equal values the same bytes in every process. They cannot be read back."""

    def persistent_id(self, item: Any) -> Any:
        if isinstance(item, set | frozenset):  # Each process has its own order.
            return sorted(str(state_digest(member)) for member in item)
        # A space changes its attributes when it is printed or sampled.
        return repr(item) if type(item).__module__.startswith("gymnasium.spaces") else None


def packed(item: Any, pickler: type[cloudpickle.Pickler] = _ByAttributes) -> bytes:
    """`item` as bytes that another process can read back."""
    with contextlib.suppress(Exception):  # Some, such as Box2D's worlds, can only be built anew.
        pickler(content := io.BytesIO()).dump(item)
        return content.getvalue()
    return cloudpickle.dumps(item)


def unpacked(sent: bytes) -> Any:
    """The object that the other process has `sent`."""
    return pickle.loads(sent)


def state_digest(item: Any) -> str | None:
    """A hash of the values that `item` holds now, or None if it cannot be pickled."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return hashlib.sha256(packed(item, _Comparable)).hexdigest()
    return None


def module_values(names: Iterable[str] | None = None) -> dict[str, list[str | None]]:
    """Digests of the globals and class attributes of the user's modules, or of those in `names`."""

    def values(holder: Any) -> list[Any]:
        named = sorted(vars(holder).items(), key=lambda pair: pair[0])
        return [x for name, x in named if inspect.isfunction(x) or not name.startswith("__")]

    def digests(module: Any) -> list[str | None]:
        held = [value for value in values(module) if not inspect.ismodule(value)]
        classes = [x for x in held if inspect.isclass(x) and x.__module__ == module.__name__]
        held = [x for x in held if not any(x is own for own in classes)]
        return [state_digest(x) for x in (*held, *(x for one in classes for x in values(one)))]

    modules = own_modules()
    return {name: digests(modules[name]) for name in modules if names is None or name in names}
