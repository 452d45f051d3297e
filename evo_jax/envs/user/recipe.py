"""How any process gets the user's environment: by running their code. Imports no JAX."""

import dataclasses
import functools
import inspect
from typing import Any

from evo_jax.envs.bounds import Bounds
from evo_jax.errors import InputError, require, unknown
from evo_jax.importing import Named, by_name, find_module, resolved


def _make_registered(reference: str, render_mode: Any = None, **options: Any) -> Any:
    """Make a Gymnasium environment by its id, which may follow the `module:` that registers it."""
    module, _, name = reference.rpartition(":")
    if module:
        find_module(reference, "--env", registers=True)
    gymnasium = require("gymnasium", "gymnasium")
    if name not in gymnasium.registry:
        raise unknown("task", name, gymnasium.registry)
    render_options = {"render_mode": render_mode} if render_mode else {}
    return gymnasium.make(name, **{"disable_env_checker": True, **render_options, **options})


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Gives the user's environment when it is called.

    Attributes:
        given: a factory or an environment, either `Named` or as it is.
        options: keywords for the factory.
        is_object: whether it is one environment, which every call returns, and no factory.
        is_live: whether it has no name, and so can reach another process only as a copy.
        bounds: those that are put on its signals.
    """

    given: Any
    options: dict[str, Any]
    is_object: bool
    is_live: bool
    bounds: Bounds

    @classmethod
    def of(cls, given: Any, options: dict[str, Any], to_render: bool, bounds: Bounds) -> "Recipe":
        """The recipe for a Gymnasium id, `module:name`, a factory or an environment.

        With `to_render`, a factory that takes a `render_mode` is asked for pictures.
        """
        is_id = isinstance(given, str) and not (
            ":" in given and given.split(":")[-1].isidentifier()
        )
        given = functools.partial(_make_registered, given) if is_id else by_name(given, "--env")
        found = resolved(given)
        is_object = not (
            isinstance(found, type) or (callable(found) and not hasattr(found, "step"))
        )
        if is_object and options:
            raise InputError("--env_kwargs needs a factory or a Gymnasium id, and not an object.")
        if to_render and not is_object and "render_mode" in inspect.signature(found).parameters:
            options = options | {"render_mode": "rgb_array"}
        return cls(given, options, is_object, not (is_id or isinstance(given, Named)), bounds)

    def __call__(self) -> Any:
        found = resolved(self.given)
        return found if self.is_object else found(**self.options)
