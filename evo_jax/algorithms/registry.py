"""Finds an algorithm, ours or a user's, by its name."""

import importlib
from collections.abc import Mapping
from typing import Any

from evo_jax.errors import InputError
from evo_jax.importing import find
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.declarations import declared
from evo_jax.settings.values import Choice, plain

# Each is a module of `evo_jax.algorithms`, with `Settings`, `init` and `update`.
_NAMES = (
    "evo",
    "cpo",
    "ppo_lag",
    "rcpo",
    "saute",
    "simmer",
    "wcsac",
    "pid_lag",
    "focops",
    "cup",
    "p3o",
    "crpo",
    "trpo_lag",
    "sac_lag",
    "ppo",
    "target_ppo",
    "target_sac",
)
MODULES = {name: importlib.import_module(f"evo_jax.algorithms.{name}") for name in _NAMES}
ALGORITHMS: dict[str, type[CommonSettings]] = {name: one.Settings for name, one in MODULES.items()}
TARGET_LEARNERS = ("target_ppo", "target_sac")  # The usual one first.
_OMNISAFE_NAMES = {
    "cppopid": "pid_lag",
    "oncrpo": "crpo",
    "pposaute": "saute",
    "pposimmerpid": "simmer",
}
_OBJECTS: dict[str, Any] = {}


def is_auto(value: Any) -> bool:
    """Whether `--algo` leaves the choice to us, which is the same as not giving it."""
    return isinstance(value, str) and plain(value) == "auto"


def algorithm_name(value: Any) -> str:
    """A built-in's name, `module:name`, or `<Name>` for an object, which is remembered by it."""
    if is_auto(value):
        return "evo"  # Unless a violation target, or a run to start from, chooses another.
    if not isinstance(value, str):
        name = f"<{getattr(value, '__name__', type(value).__name__)}>"
        _OBJECTS[name] = value
        return name
    if ":" in value or value.startswith("<"):
        return value.strip()
    return _OMNISAFE_NAMES.get(plain(value)) or Choice("algorithm", ALGORITHMS)(value)


def leaves_the_choice(flags: Mapping[str, Any]) -> bool:
    """Whether parsed `flags` ask for a violation target, and leave its learner to us."""
    return "algo" not in flags and "violation_target" in flags


def with_learner(flags: Mapping[str, Any], usual: str | None = None) -> dict[str, Any]:
    """Parsed `flags`, with the best algorithm that reads them all, if a target leaves that to us.

    The `usual` one comes first if it does.
    """
    if not leaves_the_choice(flags):
        return dict(flags)
    given = {name for name in flags if any(name in declared(one) for one in ALGORITHMS.values())}
    ranked = [name for name in (usual, "target_ppo", "evo", "target_sac") if name]
    best = min(ranked, key=lambda name: len(given - declared(ALGORITHMS[name]).keys()))
    return {**flags, "algo": "evo" if flags.get("preset") == "paper" else best}


def users_algorithm(name: str) -> Any:
    """The class, instance or module that a name from `algorithm_name` stands for."""
    if ":" not in name and name not in _OBJECTS:
        raise InputError(
            f"this run trained with the Python object {name}, which cannot be found again. "
            "Pass it as algo= in Python, or as --algo=module:name."
        )
    found = _OBJECTS[name] if name in _OBJECTS else find(name, "--algo")
    for function in ("init", "update"):
        if not callable(getattr(found, function, None)):
            raise InputError(f"the algorithm {name} has no function `{function}`. Give it one.")
    return found
