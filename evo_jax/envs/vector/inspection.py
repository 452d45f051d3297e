"""Tries a user's vector environment before it is used: its first copy, and then the whole."""

import contextlib
import copy
import dataclasses
import functools
from typing import Any
from unittest import mock

import numpy as np

from evo_jax.envs.actions import resting
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.findings import Findings
from evo_jax.envs.live import numbers
from evo_jax.envs.source import Source
from evo_jax.envs.spec import RESET_SEEDS
from evo_jax.envs.user.checks import cost_names, innermost
from evo_jax.envs.user.endings import declared_limit
from evo_jax.envs.user.inspection import Use, inspect_gymnasium
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.user.trials import MOST_STEPS, differ, trial_steps
from evo_jax.envs.user.wrappers import Marks, on_key, wrapper_findings
from evo_jax.envs.vector.first_copy import FirstCopy
from evo_jax.envs.vector.info import stacked
from evo_jax.envs.vector.stepping import SAME_STEP, Vector, single_makers
from evo_jax.errors import InputError, blamed

_SEVERAL = 5  # Copies, to show the shapes that one alone cannot.


def _inside(env: Any, bounds: Bounds) -> tuple[Any, Findings]:
    """The time limit that the copies of `env` declare, and what is wrong with their wrappers."""
    inner = innermost(env)
    if not (makers := single_makers(env)):
        config = getattr(inner, "config", None)  # EnvPool keeps its time limit there.
        return config.get("max_episode_steps") if isinstance(config, dict) else None, Findings()
    own = getattr(inner, "envs", None)  # They may be in other processes.
    one = PlainCopy(own[0] if own else makers[0](), Bounds(with_cost=False), is_shared=bool(own))
    with contextlib.closing(one):
        one.may_fail = True
        return declared_limit(one.env), wrapper_findings(one, MOST_STEPS, bounds.reported)


def _resting(vector: Vector) -> Any:
    masks = [None] * vector.width if vector.masks is None else vector.masks
    return stacked([resting(vector.env.single_action_space, True, mask) for mask in masks])


def _first_step(vector: Vector, bounds: Bounds) -> tuple[str, ...]:
    """Refuse a step of all the copies that has the wrong form, and return the costs' names."""
    vector.reset(0)
    info = vector.step(_resting(vector)).info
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


def _changes_last_cost(vector: Vector, keys: tuple[str, ...]) -> Findings:
    """Whether a wrapper changes a cost, although an episode's last one is under `final_info`."""
    inner, flaws = innermost(vector.env), []
    for key in keys if vector.mode == SAME_STEP and inner is not vector.env else ():
        marks, given = Marks(), list[Any]()

        def marked(cost: Any, marks: Marks = marks, given: list = given) -> Any:
            given.append(marks.in_place_of(cost))
            return copy.deepcopy(given[-1])

        vector.reset(0)
        with mock.patch.object(inner, "step", on_key(inner.step, key, marked)):
            seen = vector.env.step(_resting(vector))[4].get(key)
        if given and not np.array_equal(numbers(seen), numbers(given[-1])):
            flaws.append(
                f"A wrapper changes {key}, but the vector environment restarts in the same step, "
                "and keeps an episode's last one apart. Use NEXT_STEP, or wrap each copy."
            )
    return Findings(tuple(flaws))


def _check_copies_alike(wide: Any, keys: tuple[str, ...], seeds: int) -> None:
    """Refuse a factory whose copies are seen to differ, since we ask it for any number of them."""

    def played(one: PlainCopy, seed: int) -> np.ndarray:
        first = one.reset(seed)[0]
        steps = [(*x[:2], *map(x.info.get, keys)) for x in trial_steps(one, MOST_STEPS)]
        return numbers([first, steps])

    if makers := single_makers(wide):
        first, last = (PlainCopy(makers[i](), Bounds(with_cost=False)) for i in (0, -1))
        with contextlib.closing(first), contextlib.closing(last):
            first.may_fail = last.may_fail = True
            ours, theirs = (functools.partial(played, one) for one in (first, last))
            if differ(ours, theirs, seeds):
                raise InputError(
                    "the factory's copies differ from each other, so a verdict would depend on "
                    "num_envs. Take no such argument, or draw what differs in reset."
                )


def inspect_vector(env: Any, recipe: Recipe, use: Use) -> Source:
    """Try `env`, which `recipe` has made. Refuse it, or return it with what was found.

    A factory that takes `num_envs` has made one copy, which is the quickest to try.
    """
    if use.reset_seeds < RESET_SEEDS:
        raise InputError("--reset_seeds is not for a vector environment. Drop it.")
    with blamed("the vector environment"):
        vector = Vector(env)
        names, (limit, inside) = _first_step(vector, recipe.bounds), _inside(env, recipe.bounds)
        flaws = inside.flaws + _changes_last_cost(vector, recipe.bounds.reported).flaws
    # Copies that are stepped one by one take as long together as apart.
    wanted = recipe.copies and (1 if single_makers(env) else use.copies)
    first = FirstCopy(vector.env, recipe.bounds.with_cost, declared_limit(env) or limit)
    source = inspect_gymnasium(first, recipe, use)
    if recipe.copies:
        several = dataclasses.replace(recipe, copies=_SEVERAL)
        with blamed("the vector environment"), contextlib.closing(wide := several()):
            _first_step(Vector(wide), recipe.bounds)
            _check_copies_alike(wide, recipe.bounds.reported, use.reset_seeds)
    recipe, found = dataclasses.replace(recipe, copies=wanted), source.findings()
    found = found._replace(flaws=found.flaws + flaws, warnings=found.warnings + inside.warnings)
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
