"""Turns a Gymnasium id, `module:factory`, a factory or an object into an environment."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from evo_jax.envs.spec import Spec
from evo_jax.envs.tasks.catalog import TASKS
from evo_jax.envs.user.gymnasium import GymnasiumSimulator
from evo_jax.envs.user.on_device import UserEnv, from_brax, from_jax
from evo_jax.errors import InputError, blamed, require, unknown
from evo_jax.importing import find, find_module


def _make_registered(module: str, name: str, render_mode: Any = None, **options: Any) -> Any:
    """Make the Gymnasium environment `name`, after importing any `module` that registers it.

    The import happens here so that it also happens in a worker process.
    """
    if module:
        find_module(module, "--env")
    gymnasium = require("gymnasium", "gymnasium")
    if name not in gymnasium.registry:
        raise unknown("task", name, [*gymnasium.registry, *TASKS])
    render_options = {"render_mode": render_mode} if render_mode else {}
    return gymnasium.make(name, **{"disable_env_checker": True, **render_options, **options})


def _resolve_name(reference: str) -> Any:
    """Return the object that `module:name` refers to, or a factory for a Gymnasium id."""
    module, _, name = reference.rpartition(":")
    if module and name.isidentifier():
        return find(reference, "--env")
    return functools.partial(_make_registered, module, name)


def _factory(source: Any, options: dict[str, Any], to_render: bool) -> Callable[[], Any] | None:
    """Return a function that calls `source` with `options`, or None if it is not a factory."""
    if not (isinstance(source, type) or (callable(source) and not hasattr(source, "step"))):
        if options:
            raise InputError("--env_kwargs needs a factory or a Gymnasium id, and not an object.")
        return None
    if to_render and "render_mode" in inspect.signature(source).parameters:
        options = options | {"render_mode": "rgb_array"}
    return functools.partial(source, **options)


def load(
    source: Any, options: dict[str, Any] | None = None, to_render: bool = False
) -> tuple[str, UserEnv | GymnasiumSimulator]:
    """Create a user's environment, check it, and adapt it for training.

    Args:
        source: A Gymnasium id, the text `module:factory`, a factory, or an environment.
        options: Keyword arguments for the factory.
        to_render: Whether to pass `render_mode="rgb_array"` to a factory that takes it.

    Returns:
        The kind of environment, which is "jax", "gymnasium" or "brax", and the adapted environment.
    """
    source = _resolve_name(source) if isinstance(source, str) else source
    factory = _factory(source, options or {}, to_render)
    with blamed("the environment's factory"):
        env = factory() if factory else source
    if hasattr(env, "single_action_space") or getattr(env, "is_vector_env", False):
        raise InputError(
            "this is a vector environment. Pass one environment, or a function that makes one, and "
            "use --num_envs and --workers for its copies."
        )
    if hasattr(env, "reset") and hasattr(env, "step"):
        if isinstance(getattr(env, "spec", None), Spec):
            return "jax", from_jax(env)
        if hasattr(env, "action_space") and hasattr(env, "observation_space"):
            return "gymnasium", GymnasiumSimulator(env, factory)
        if hasattr(env, "action_size"):
            return "brax", from_brax(env)
    raise InputError(
        f"a {type(env).__name__} is not an environment. Give a Gymnasium or Brax environment, or "
        "an object with reset, step and a `spec` that is an evo_jax.Spec."
    )
