"""Tries a user's Gymnasium environment before it is used, and reports what the trials show.

They keep one copy alive at a time, since some engines allow no more in a process.
"""

import contextlib
import dataclasses
import functools
import random
import time
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.bounds import Bounds
from evo_jax.envs.constants import constant_keys
from evo_jax.envs.findings import IN_ORDER, Findings
from evo_jax.envs.live import numbers, own_copy
from evo_jax.envs.source import Source, Trials
from evo_jax.envs.spec import LONGEST_EPISODE, RESET_SEEDS, Spec
from evo_jax.envs.user import trials
from evo_jax.envs.user.checks import (
    check_scalars,
    check_shapes,
    cost_names,
    layers,
    step_limit,
    with_masks,
)
from evo_jax.envs.user.copies import deep_copy
from evo_jax.envs.user.endings import Ending, declared_limit, find_ending
from evo_jax.envs.user.flat import (
    flat_observation,
    flat_spec,
    observation_offset,
)
from evo_jax.envs.user.plain import PlainCopy, unpacked
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.user.wrappers import wrapper_findings
from evo_jax.errors import InputError, blamed

# A verdict counts a batch once, so more copies than this would seldom make it end sooner.
USUAL_COPIES = 16
_STEPS_FOR_A_TRIAL_STEP, _FEWEST_TRIAL_STEPS = 500, 12


class Use(NamedTuple):
    """What an environment is opened for."""

    steps: int = 0  # Of training, if it is known. A short run gets short trials.
    any_spaces: bool = False  # No policy of ours will act, so the spaces need not suit one.
    reset_seeds: int = RESET_SEEDS
    watch: tuple[str, ...] = ()  # Keys of `info` that will be followed.
    bounds: Bounds = Bounds()
    by: str | None = None  # The key of `info` that names an episode's group.
    explores: bool = True  # Whether it must stand any action, as it must to train from nothing.
    info_masks: bool = True  # Whether a policy obeys a mask in `info`. Older ones did not.
    copies: int = USUAL_COPIES  # To play whole episodes on, if a factory makes as many as we ask.

    @property
    def info_keys(self) -> tuple[str, ...]:
        """Those that will be read."""
        return (*filter(None, [self.by]), *self.watch)


def _first_step(copy: PlainCopy, spec: Spec | None) -> tuple[str, ...]:
    """Try a reset and a step, refuse results of the wrong form, and return the costs' names."""
    with blamed("the environment's reset"):
        obs = copy.reset(0)[0]
    if spec:
        with blamed("reading the reset's observation by its space"):
            check_shapes(spec, "reset", flat_observation(spec, obs))
    with blamed("the environment's step"):
        action = trials.trial_action(copy, np.random.default_rng(0), spread=0.0)
        try:
            outcome = unpacked(copy.env.step(action), copy.bounds.with_cost)
        except ValueError as error:
            if "too many values to unpack (expected 5" not in str(error):
                raise
            raise InputError(
                "the environment's step returns six values, which Gymnasium's own wrappers "
                "cannot pass on. Give --env=module:factory for a function that makes it "
                "without gymnasium.make, or return five values with info['cost']."
            ) from None
        if spec:
            check_shapes(spec, "step", flat_observation(spec, outcome.obs))
    cost = outcome.cost if copy.bounds.with_cost else 0.0
    check_scalars("step", reward=outcome.reward, cost=cost)
    copy.bounds.costs(np, (), 0.0, outcome.info or {})
    return cost_names(cost)


def _form(first: PlainCopy, use: Use) -> Source:
    """The environment's sizes, its costs' names, and how its episodes end."""
    spec = None if use.any_spaces else flat_spec(first.env)
    first.names = _first_step(first, spec)
    first_step = own_copy(first.reset(0)[0]), first.action_space
    advised = use.info_masks and spec and spec.choice_counts and first.mask() is not None
    if spec and (first.enforces_mask or advised):
        spec = with_masks(spec)
    trials.check_seeds(first, use.reset_seeds)
    declared = step_limit(declared_limit(first.env))
    if use.any_spaces and declared == LONGEST_EPISODE:
        # Random actions may never end an episode that the user's controller does.
        ending = Ending(declared, declared, trials.MOST_STEPS)
    else:
        with blamed("the environment's step"):
            ending = find_ending(first, declared, use.reset_seeds)
    spec, names = spec or Spec(0, (), (), declared), first.bounds.names(first.names)
    return Source(
        "gymnasium",
        dataclasses.replace(spec, max_episode_steps=ending.longest, cost_names=names),
        cut_at=ending.cut_at,
        typical_steps=ending.typical,
        has_own_state=True,
        declared_steps=declared * (declared < LONGEST_EPISODE),
        first_step=first_step,
        masks_bind=first.enforces_mask,
    )


def _with_trials(source: Source, first: PlainCopy, use: Use) -> Source:
    """`source`, with the time of a step and the observations' range from a trial episode."""
    spec, steps = source.spec, min(trials.MOST_STEPS, source.spec.max_episode_steps)
    if use.steps:
        steps = min(steps, max(use.steps // _STEPS_FOR_A_TRIAL_STEP, _FEWEST_TRIAL_STEPS))
    infos = [dict(first.reset(0)[1])]
    seen, state, times = [], random.getstate(), [time.perf_counter()]
    for outcome in trials.trial_steps(first, steps):
        seen.append(np.array(flat_observation(spec, outcome.obs), object))
        infos.append(dict(outcome.info))
        times.append(time.perf_counter())
    tried = Trials(steps, random.getstate() != state, first.may_fail)
    seconds = float(np.median(np.diff(times))) if seen else 0.0
    constants = constant_keys(infos, ("cost", *use.bounds.keys))
    if not (use.any_spaces or spec.symmetry):
        for obs in trials.starts(first, 0, use.reset_seeds):
            seen.append(np.array(flat_observation(spec, obs), object))
        offset = observation_offset(np.array(seen, float))
        spec = dataclasses.replace(spec, observation_offset=offset)
    return dataclasses.replace(
        source, spec=spec, step_seconds=seconds, trials=tried, constants=constants
    )


def _try_new_copies(recipe: Recipe, names: tuple[str, ...], seeds: int) -> tuple[bool, bool]:
    """Whether a process can have a second copy, and whether copies replay data in order."""

    def make() -> PlainCopy:
        env = deep_copy(recipe())[0] if recipe.is_object else recipe()
        return PlainCopy(env, recipe.bounds, names)

    if recipe.is_object and any(hasattr(one, "parent_pipes") for one in layers(recipe())):
        return True, False  # Half a copy of an AsyncVectorEnv would close the original's pipes.
    try:
        copy = make()
    except Exception:
        return recipe.is_object, False
    # A false copy of an object is never played, and so is no reason to refuse it.
    failures = contextlib.suppress(Exception)
    with failures if recipe.is_object else blamed("trying a new copy of the environment"):
        with contextlib.closing(copy):
            first = [numbers(obs) for obs in trials.starts(copy, 0, seeds)]
        with contextlib.closing(make()) as other:
            return True, trials.starts_in_order(first, other, seeds)
    return True, False


def inspect_gymnasium(env: Any, recipe: Recipe, use: Use) -> Source:
    """Try `env`, which `recipe` has made. Refuse it, or return it with what was found."""
    with contextlib.closing(first := PlainCopy(env, recipe.bounds, is_shared=recipe.is_object)):
        first.may_fail, seeds = not use.explores, use.reset_seeds
        source = _form(first, use)
        with blamed("the environment's step"):
            source = _with_trials(source, first, use)
            draws = seeds > 1 and trials.draws_from_seed(first, source.trials.steps)
            found = wrapper_findings(first, source.trials.steps, use.bounds.reported)
        if use.info_keys:
            trials.check_info(first, use.info_keys, min(source.spec.max_episode_steps, 1000))
        if use.by:
            with blamed("the environment"):
                trials.check_groups(trials.first_values(first, use.by, seeds), use.by)
    remakes, is_in_order = _try_new_copies(recipe, first.names, seeds)
    findings = Findings(found.flaws + (IN_ORDER,) * is_in_order, found.warnings, draws)
    return dataclasses.replace(
        source,
        findings=lambda: findings,
        make_copy=functools.partial(PlainCopy.made_by, recipe, first.names),
        recipe=recipe,
        build=recipe,
        remakes=remakes,
    )
