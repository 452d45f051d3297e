"""How any process gets the user's environment: by running their code. Imports no JAX."""

import dataclasses
import functools
import inspect
from collections.abc import Collection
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


def _parameters(factory: Any) -> Collection[str]:
    """The arguments that `factory` still takes. A native function may not say."""
    try:
        return inspect.signature(factory).parameters.keys() - getattr(factory, "keywords", {})
    except (TypeError, ValueError):
        return ()


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Gives the user's environment when it is called.

    Attributes:
        given: a factory or an environment, either `Named` or as it is.
        options: keywords for the factory.
        is_object: whether it is one environment, which every call returns, and no factory.
        is_live: whether it has no name, and so can reach another process only as a copy.
        bounds: those that are put on its signals.
        copies: for a factory that has the argument `num_envs`, what that is told.
    """

    given: Any
    options: dict[str, Any]
    is_object: bool
    is_live: bool
    bounds: Bounds
    copies: int | None = None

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
        takes = _parameters(found) if not is_object else ()
        if to_render and "render_mode" in takes:
            options = options | {"render_mode": "rgb_array"}
        copies = 1 if "num_envs" in takes and "num_envs" not in options else None
        is_live = not (is_id or isinstance(given, Named))
        return cls(given, options, is_object, is_live, bounds, copies)

    def __call__(self) -> Any:
        found = resolved(self.given)
        if self.is_object:
            return found
        if self.copies is None:
            return found(**self.options)
        env = found(**self.options, num_envs=self.copies)
        if (made := getattr(env, "num_envs", self.copies)) != self.copies:
            raise InputError(
                f"the factory was asked for num_envs={self.copies}, and made {made} copies. Make "
                "that many, or take no such argument."
            )
        return env
