"""Turns a Gymnasium id, `module:factory`, a factory or an object into an environment."""

import functools
from typing import Any

import jax

from evo_jax.compiling import run_once
from evo_jax.envs.adapters import JaxCopy
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.constants import MOST_CONSTANTS, Constants
from evo_jax.envs.findings import Findings
from evo_jax.envs.source import Source
from evo_jax.envs.spec import Spec
from evo_jax.envs.user.brax import BraxAdapter
from evo_jax.envs.user.inspection import Use, inspect_gymnasium
from evo_jax.envs.user.on_device import UserEnv, differing_builds, from_jax, uses_its_key
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.user.trials import MOST_GROUPS, check_groups, refuse_missing_keys
from evo_jax.envs.vector.inspection import inspect_vector
from evo_jax.envs.vector.stepping import is_vector
from evo_jax.errors import InputError, blamed
from evo_jax.logs import log

_DRAWN_WHEN_MADE = (
    "The factory makes another environment each time, and a verdict would hold for only the one "
    "that was compiled. Draw whatever varies in reset, from its key."
)


def _kind(env: Any) -> str:
    """Return "jax", "gymnasium", "vector" or "brax", or refuse what is none of these."""
    if is_vector(env):
        return "vector"
    if hasattr(env, "reset_env") and hasattr(env, "step_env"):
        raise InputError(
            "this is a gymnax environment, which has no cost. Wrap it in a class with reset, step "
            "and a `spec`, as docs/environments.md shows under gymnax."
        )
    if hasattr(env, "reset") and hasattr(env, "step"):
        if isinstance(getattr(env, "spec", None), Spec):
            return "jax"
        if hasattr(env, "action_space") and hasattr(env, "observation_space"):
            return "gymnasium"
        if hasattr(env, "action_size"):
            return "brax"
    raise InputError(
        f"a {type(env).__name__} is not an environment. Give a Gymnasium or Brax environment, or "
        "an object with reset, step and a `spec` that is an evo_jax.Spec."
    )


def _traced(bounds: Bounds, env: Any, **options: bool) -> UserEnv:
    with blamed("the Brax environment"):
        env = BraxAdapter(env, bounds) if _kind(env) == "brax" else env
    return from_jax(env, bounds, **options)


def _built(recipe: Recipe, to_render: bool = False) -> UserEnv:
    """The environment once more, after it has been checked."""
    return _traced(recipe.bounds, recipe(), to_render=to_render, check=False)


def _jax_copy(recipe: Recipe, to_render: bool) -> JaxCopy:
    return JaxCopy(_built(recipe, to_render))


def _on_device(env: Any, recipe: Recipe, use: Use, to_render: bool) -> Source:
    pure = _traced(recipe.bounds, env, to_render=to_render)
    adapt = functools.partial(_traced, recipe.bounds, check=False)
    with blamed("the environment's info(state)"):
        info = jax.eval_shape(lambda key: pure.info(pure.reset(key)[0]), jax.random.PRNGKey(0))
    refuse_missing_keys(use.info_keys, list(info))
    single = (k for k, x in info.items() if x.size == 1 and k not in ("cost", *use.bounds.keys))
    if by := use.by:
        keys = jax.random.split(jax.random.PRNGKey(0), 4 * MOST_GROUPS)
        values = run_once(jax.vmap(lambda key: pure.info(pure.reset(key)[0])[by]))(keys)
        check_groups(values.tolist(), by)

    def findings() -> Findings:
        flaws = pure.env.flaws() if isinstance(pure.env, BraxAdapter) else ()
        with blamed("the environment's factory"):
            if not recipe.is_object and differing_builds(recipe, adapt):
                flaws += (_DRAWN_WHEN_MADE,)
        return Findings(flaws, draws_from_seed=uses_its_key(pure))

    return Source(
        _kind(env),
        pure.spec,
        pure=pure,
        constants=Constants(tuple(single)[:MOST_CONSTANTS]),
        recipe=recipe,
        build=functools.partial(_built, recipe),
        findings=functools.cache(findings),
        make_copy=functools.partial(_jax_copy, recipe, to_render),
    )


def load(
    given: Any,
    options: dict[str, Any] | None = None,
    to_render: bool = False,
    use: Use = Use(),  # noqa: B008
) -> Source:
    """Make a user's environment, and try it.

    Args:
        given: A Gymnasium id, the text `module:factory`, a factory, or an environment.
        options: Keyword arguments for the factory.
        to_render: Whether to pass `render_mode="rgb_array"` to a factory that takes it.
        use: What it is opened for.
    """
    recipe = Recipe.of(given, options or {}, to_render, use.bounds)
    with blamed("the environment's factory"):
        env = recipe()
    if (kind := _kind(env)) in ("jax", "brax"):
        return _on_device(env, recipe, use, to_render)
    log.info("Trying the environment...")
    return (inspect_vector if kind == "vector" else inspect_gymnasium)(env, recipe, use)
