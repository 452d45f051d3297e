"""Tries a user's vector environment before it is used: its first copy, and then the whole."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from evo_jax.envs.actions import resting
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.findings import Findings
from evo_jax.envs.source import Source
from evo_jax.envs.spec import RESET_SEEDS
from evo_jax.envs.user.checks import cost_names, layers
from evo_jax.envs.user.endings import declared_limit
from evo_jax.envs.user.inspection import Use, inspect_gymnasium
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.user.trials import MOST_STEPS
from evo_jax.envs.user.wrappers import wrapper_findings
from evo_jax.envs.vector.first_copy import FirstCopy
from evo_jax.envs.vector.info import stacked
from evo_jax.envs.vector.stepping import Vector, single_makers
from evo_jax.errors import InputError, blamed


def _inside(env: Any, bounds: Bounds) -> tuple[Any, Findings]:
    """The time limit that the copies of `env` declare, and what is wrong with their wrappers."""
    inner = [*layers(env)][-1]
    if not (makers := single_makers(env)):
        config = getattr(inner, "config", None)  # EnvPool keeps its time limit there.
        return config.get("max_episode_steps") if isinstance(config, dict) else None, Findings()
    own = getattr(inner, "envs", None)  # They may be in other processes.
    copy = PlainCopy(own[0] if own else makers[0](), Bounds(with_cost=False), is_shared=bool(own))
    with contextlib.closing(copy):
        copy.may_fail = True
        return declared_limit(copy.env), wrapper_findings(copy, MOST_STEPS, bounds.reported)


def _first_step(vector: Vector, bounds: Bounds) -> tuple[str, ...]:
    """Refuse a step of all the copies that has the wrong form, and return the costs' names."""
    vector.reset(0)
    masks = [None] * vector.width if vector.masks is None else vector.masks
    actions = stacked([resting(vector.env.single_action_space, True, mask) for mask in masks])
    info = vector.step(actions).info
    if bounds.with_cost and not info.arrays("cost"):
        raise InputError(
            f"the vector environment's step reports no cost (its info holds {info.names()}). Set "
            "info['cost'] to an array with a number for each copy, or give --bounds on keys of "
            "info, and no --cost_limit."
        )
    given = info.names("cost") if bounds.with_cost else []
    names = cost_names(dict.fromkeys(given)) if given else ()
    vector.costs(info, np.ones(vector.width, bool), bounds, names)
    return names


def inspect_vector(env: Any, recipe: Recipe, use: Use) -> Source:
    """Try `env`, which `recipe` has made. Refuse it, or return it with what was found.

    A factory that takes `num_envs` has made one copy, which is the quickest to try.
    """
    if use.reset_seeds < RESET_SEEDS:
        raise InputError("--reset_seeds is not for a vector environment. Drop it.")
    with blamed("the vector environment"):
        vector = Vector(env)
        names, (limit, inside) = _first_step(vector, recipe.bounds), _inside(env, recipe.bounds)
    # Copies that are stepped one by one take as long together as apart.
    wanted = recipe.copies and (1 if single_makers(env) else use.copies)
    source = inspect_gymnasium(FirstCopy(vector.env, declared_limit(env) or limit), recipe, use)
    if (recipe := dataclasses.replace(recipe, copies=wanted)).copies not in (None, 1):
        with blamed("the vector environment"), contextlib.closing(wide := recipe()):
            _first_step(Vector(wide), recipe.bounds)
    found = source.findings()
    found = found._replace(
        flaws=found.flaws + inside.flaws, warnings=found.warnings + inside.warnings
    )
    return dataclasses.replace(
        source,
        spec=dataclasses.replace(source.spec, symmetry=None),
        findings=lambda: found,
        make_copy=functools.partial(PlainCopy.made_by, recipe, names),
        recipe=recipe,
        build=recipe,
        copies=recipe.copies or vector.width,
        own_names=names,
    )
