"""Finds a user's network by its name."""

from typing import Any

from evo_jax.errors import InputError
from evo_jax.importing import find, importable_name, object_name

_OBJECTS: dict[str, Any] = {}


def network_name(value: Any) -> str:
    """`module:Class`, or `<Name>` for an object that has no such name, which is remembered."""
    if not isinstance(value, str):
        if name := importable_name(value):
            return name
        _OBJECTS[object_name(value)] = value
        return object_name(value)
    if ":" not in value and not value.startswith("<"):
        raise ValueError("must be module:Class, for a Flax module")
    return value.strip()


def users_network(name: str) -> Any:
    """The class or the instance that a name from `network_name` stands for."""
    if ":" not in name and name not in _OBJECTS:
        raise InputError(
            f"this run's network was the Python object {name}, which cannot be found again. "
            "Pass it as network= to evo_jax.load, or set `network` in config.json to module:Class."
        )
    return _OBJECTS[name] if name in _OBJECTS else find(name, "--network")


def stand_in(name: str | None, network: Any) -> None:
    """From now on, take `network` for the one that a run calls `name`."""
    if name is None:
        raise InputError("this run has no network of your own. Drop network=.")
    _OBJECTS[name] = find(network, "network=") if isinstance(network, str) else network
