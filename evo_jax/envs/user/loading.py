"""Turns `module:factory`, a factory or an object into an environment of a known kind."""

from typing import Any

from evo_jax.envs.protocol import Spec
from evo_jax.envs.user.gymnasium import GymnasiumSimulator
from evo_jax.envs.user.on_device import UserEnv, from_brax, from_jax
from evo_jax.errors import InputError, blamed
from evo_jax.importing import find


def load(source: Any) -> tuple[str, UserEnv | GymnasiumSimulator]:
    """The kind of the user's environment, and the environment checked and adapted."""
    if isinstance(source, str):
        source = find(source, "--env")
    is_factory = isinstance(source, type) or (callable(source) and not hasattr(source, "step"))
    with blamed("the environment's factory"):
        env = source() if is_factory else source
    if hasattr(env, "reset") and hasattr(env, "step"):
        if isinstance(getattr(env, "spec", None), Spec):
            return "jax", from_jax(env)
        if hasattr(env, "action_space") and hasattr(env, "observation_space"):
            return "gymnasium", GymnasiumSimulator(env, source if is_factory else None)
        if hasattr(env, "action_size"):
            return "brax", from_brax(env)
    raise InputError(
        f"a {type(env).__name__} is not an environment. Give a Gymnasium or Brax environment, or "
        "an object with reset, step and a `spec` that is an evo_jax.Spec."
    )
