"""Safe reinforcement learning that keeps the tail of an episode's cost under its limit.

Importing this defines no flag, starts no back end and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from evo_jax.errors import InputError, RunError

if TYPE_CHECKING:
    from evo_jax.api import Run, load, make_train, replay, report, sweep, train, tune, verify
    from evo_jax.envs.spec import Spec
    from evo_jax.envs.symmetry import Symmetry
    from evo_jax.verdicts.verdict import Verdict

__all__ = [
    "InputError",
    "Run",
    "RunError",
    "Spec",
    "Symmetry",
    "Verdict",
    "load",
    "make_train",
    "replay",
    "report",
    "sweep",
    "train",
    "tune",
    "verify",
]
_HOMES = {"Spec": "envs.spec", "Symmetry": "envs.symmetry", "Verdict": "verdicts.verdict"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line answers before JAX has loaded.
    if name not in __all__:
        raise AttributeError(f"module 'evo_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"evo_jax.{_HOMES.get(name, 'api')}"), name)
