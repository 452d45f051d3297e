"""A user's Gymnasium environment: tried once, and then copied for training in this process."""

import contextlib
import dataclasses
import functools
import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from evo_jax.envs.controller import python_in
from evo_jax.envs.findings import IN_ORDER
from evo_jax.envs.live import numbers, own_copy
from evo_jax.envs.rules import Rules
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
from evo_jax.envs.user.copies import check_copies, deep_copy
from evo_jax.envs.user.endings import Ending, declared_limit, find_ending
from evo_jax.envs.user.flat import (
    FlatCopy,
    check_followers,
    flat_observation,
    flat_spec,
    numbered_copy,
    observation_offset,
    step_rows,
)
from evo_jax.envs.user.plain import PlainCopy, unpacked
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.user.wrappers import wrapper_findings
from evo_jax.envs.workers.pool import split_rows
from evo_jax.errors import InputError, blamed

_STEPS_FOR_A_TRIAL_STEP, _FEWEST_TRIAL_STEPS = 500, 12


class Use(NamedTuple):
    """What an environment is opened for."""

    steps: int = 0  # Of training, if it is known. A short run gets short trials.
    any_spaces: bool = False  # No policy of ours will act, so the spaces need not suit one.
    reset_seeds: int = RESET_SEEDS
    watch: tuple[str, ...] = ()  # Keys of `info`, whose means training records.
    by: str | None = None  # The key of `info` that names an episode's group.
    to_train: bool = True
    explores: bool = True  # Whether it must stand any action, as it must to train from nothing.
    info_masks: bool = True  # Whether a policy obeys a mask in `info`. Older ones did not.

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
            outcome = unpacked(copy.env.step(action))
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
    check_scalars("step", reward=outcome.reward, cost=outcome.cost)
    return cost_names(outcome.cost)


class GymnasiumSimulator:
    """A `Simulator` of copies of a user's environment, which is tried first.

    The trials keep one copy alive at a time, since some engines allow no more in a process.
    `recipe` has made `env`.
    """

    needs_its_thread = True  # A GL context or a database works only on the thread that made it.

    def __init__(self, env: Any, recipe: Recipe, use: Use) -> None:
        self.envs: list[FlatCopy] = []
        self.reset_seeds, self._unchecked = use.reset_seeds, not recipe.is_object
        first, self._may_fail = PlainCopy(env, is_shared=recipe.is_object), not use.explores
        first.may_fail, self.masks_bind = self._may_fail, first.enforces_mask
        with contextlib.closing(first):
            self._read_form(first, use)
            self._try_episodes(first, use)
            if recipe.is_object and use.to_train:
                with blamed("copying the environment (pass a function that makes one)"):
                    check_copies(first, self.trial_steps, self.reset_seeds)
        self.make_copy = functools.partial(PlainCopy.made_by, recipe, first.names)
        # For training, as `FlatCopy` takes them.
        self.rules, self.controller = Rules(self.ending.cut_at), cast(Any, None)
        self.remakes = self._try_new_copies(recipe) or recipe.is_object

    @property
    def make_numbered(self) -> Callable[[int], FlatCopy]:
        """The function that makes training's copy of a number, in any process."""
        given = self.make_copy, self.spec, self._uses_random, self.rules, self.controller
        return functools.partial(numbered_copy, *given)

    def _read_form(self, first: PlainCopy, use: Use) -> None:
        """Find the environment's sizes, its costs' names, and how its episodes end."""
        spec = None if use.any_spaces else flat_spec(first.env)
        first.names = _first_step(first, spec)
        self.first_step = own_copy(first.reset(0)[0]), first.action_space
        advised = use.info_masks and spec and spec.choice_counts and first.mask() is not None
        if spec and (first.enforces_mask or advised):
            spec = with_masks(spec)
        trials.check_seeds(first, self.reset_seeds)
        declared = step_limit(declared_limit(first.env))
        self.declared_steps = declared * (declared < LONGEST_EPISODE)
        if use.any_spaces and declared == LONGEST_EPISODE:
            # Random actions may never end an episode that the user's controller does.
            self.ending = Ending(declared, declared, trials.MOST_STEPS)
        else:
            with blamed("the environment's step"):
                self.ending = find_ending(first, declared, self.reset_seeds)
        self.spec = dataclasses.replace(
            spec or Spec(0, (), (), declared),
            max_episode_steps=self.ending.longest,
            cost_names=first.names,
            watched=use.watch if use.to_train else (),
        )
        affordable = max(use.steps // _STEPS_FOR_A_TRIAL_STEP, _FEWEST_TRIAL_STEPS)
        self.trial_steps = min(
            trials.MOST_STEPS, self.ending.longest, affordable if use.steps else trials.MOST_STEPS
        )

    def _try_episodes(self, first: PlainCopy, use: Use) -> None:
        """Time the steps, look at the observations' range, and check the wrappers and the info."""
        with blamed("the environment's step"):
            first.reset(0)
            seen, state, times = [], random.getstate(), [time.perf_counter()]
            for outcome in trials.trial_steps(first, self.trial_steps):
                seen.append(np.array(flat_observation(self.spec, outcome.obs), object))
                times.append(time.perf_counter())
            self._uses_random = random.getstate() != state
            self.step_seconds = float(np.median(np.diff(times))) if seen else 0.0
            if not (use.any_spaces or self.spec.symmetry):
                for obs in trials.starts(first, 0, self.reset_seeds):
                    seen.append(np.array(flat_observation(self.spec, obs), object))
                offset = observation_offset(np.array(seen, float))
                self.spec = dataclasses.replace(self.spec, observation_offset=offset)
            draws = self.reset_seeds > 1 and trials.draws_from_seed(first, self.trial_steps)
            self.findings = wrapper_findings(first, self.trial_steps)._replace(
                draws_from_seed=draws
            )
        if use.info_keys:
            trials.check_info(first, use.info_keys, min(self.ending.longest, 1000))

        if use.by:
            with blamed("the environment"):
                trials.check_groups(trials.first_values(first, use.by, self.reset_seeds), use.by)

    def _try_new_copies(self, recipe: Recipe) -> bool:
        """Whether a second copy can be made. If so, see whether copies replay data in order."""

        def make() -> PlainCopy:
            return PlainCopy(deep_copy(recipe())[0]) if recipe.is_object else self.make_copy()

        try:
            copy = make()
        except Exception:
            return False
        # A false copy of an object is never played, and so is no reason to refuse it.
        with (
            contextlib.suppress(Exception)
            if recipe.is_object
            else blamed("trying a new copy of the environment")
        ):
            with contextlib.closing(copy):
                first = [numbers(obs) for obs in trials.starts(copy, 0, self.reset_seeds)]
            with contextlib.closing(make()) as other:
                if trials.starts_in_order(first, other, self.reset_seeds):
                    self.findings = self.findings._replace(flaws=(*self.findings.flaws, IN_ORDER))
        return True

    def check_controller(self) -> None:
        """Refuse a controller whose copies are false. Two copies must have been allocated."""
        if python := python_in(self.controller):
            given = self.spec, self._uses_random, self.rules, self.controller
            with (
                blamed("the controller"),
                contextlib.closing(plain := self.make_copy()),
                python.left_as_it_was(plain.env),
            ):
                check_followers(
                    FlatCopy(plain, *given),
                    self.envs[0],
                    self.envs[1],
                    self.trial_steps,
                    self.reset_seeds,
                )

    def fits_side_by_side(self) -> bool:
        """Whether one process can hold two copies at once."""
        try:
            self._make_copies(2)
        except Exception:
            return False
        return True

    def _make_copies(self, size: int) -> None:
        while len(self.envs) < size:
            self.envs.append(self.make_numbered(len(self.envs)))
            self.envs[-1].plain.may_fail = self._may_fail

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self._make_copies(size)
            if len({id([*layers(one.plain.env)][-1]) for one in self.envs}) < size:
                raise InputError("the factory returned the same environment twice. Make a new one.")
            if self._unchecked and size > 1:
                pair, fix = (one.plain for one in self.envs[:2]), "Give each a world of its own."
                trials.check_apart(next(pair), next(pair), self.trial_steps, self.reset_seeds, fix)
                self._unchecked = False

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pairs = zip(ids, seeds.tolist(), strict=True)
        return np.array([self.envs[index].reset(seed) for index, seed in pairs])

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        indices = list(range(len(actions))) if ids is None else ids.tolist()
        return split_rows(step_rows(self.envs, actions, indices, self.spec), self.spec)

    def close(self) -> None:
        while self.envs:
            self.envs.pop().plain.close()
