"""Users' Gymnasium environments, stepped one after another in this process."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.source import Findings
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import Leaf, Structure, flatten, parts, unflatten
from evo_jax.envs.user.checks import (
    check_shapes,
    checked_spec,
    cost_names,
    cost_values,
    declared_symmetry,
    layers,
)
from evo_jax.envs.user.copies import check_apart, copier
from evo_jax.envs.user.endings import declared_limit, find_ending
from evo_jax.envs.user.generators import own_generators, seed_generators
from evo_jax.envs.user.sampling_checks import copies_differ, order_findings
from evo_jax.envs.user.wrappers import wrapper_findings
from evo_jax.envs.workers.pool import split_rows
from evo_jax.errors import InputError, blamed
from evo_jax.logs import log


def _outcome(result: Any) -> tuple[Any, ...]:
    """(observation, reward, cost, terminated, truncated), from either form of step."""
    if len(result) == 6:
        return tuple(result[:5])
    if len(result) != 5:
        raise InputError(
            f"the environment's step returned {len(result)} values. Return Gymnasium's five, with "
            "info['cost'], or Safety Gymnasium's six."
        )
    obs, reward, terminated, truncated, info = result
    if "cost" not in info:
        raise InputError(
            f"the environment's step reports no cost (its info holds {list(info)}). "
            "Set info['cost'] on every step: wrap it in a gymnasium.Wrapper that does, and give "
            "--env=module:factory for a function that makes the wrapped one."
        )
    return obs, reward, info["cost"], terminated, truncated


def _observation_structure(space: Any) -> Structure:
    leaves = []
    for path, part in parts(space):
        if getattr(part, "shape", None) is None:
            raise InputError(
                f"the environment's observations hold a {type(part).__name__}, which has no fixed "
                "size. Use Box, Discrete, and Dict or Tuple spaces of them."
            )
        classes = int(part.n) if part.shape == () and hasattr(part, "n") else 0
        leaves.append(
            Leaf(path, part.shape, classes, int(getattr(part, "start", 0) if classes else 0))
        )
    return tuple(leaves)


def _spec(env: Any) -> Spec:
    paths, boxes = zip(*parts(env.action_space), strict=True)
    if not all(hasattr(box, "low") and np.issubdtype(box.dtype, np.floating) for box in boxes):
        raise InputError(
            f"the environment's action space is {env.action_space}. Discrete actions are not "
            "supported: use a Box of floats, or a Dict of them."
        )
    return checked_spec(
        _observation_structure(env.observation_space),
        np.concatenate([np.ravel(box.low) for box in boxes]),
        np.concatenate([np.ravel(box.high) for box in boxes]),
        declared_limit(env),
        declared_symmetry(layers(env)),
        tuple(Leaf(path, box.shape) for path, box in zip(paths, boxes, strict=True)),
    )


class Single:
    """One environment, with flat vectors and plain numbers in and out.

    A reset also seeds every generator that the environment is seen to hold, and the global ones.
    So copies that ignore their seed still play different, repeatable episodes.
    """

    def __init__(self, env: Any, names: tuple[str, ...] = ()) -> None:
        """`names` are those of its costs, which `check` finds."""
        self.env, self.spec = env, dataclasses.replace(_spec(env), cost_names=names)
        self._dtype = np.result_type(*(box.dtype for _, box in parts(env.action_space)))
        self._resets = 0

    def _flat(self, obs: Any) -> Any:
        form = self.spec.observation_structure
        return flatten(np, form, obs) if form else obs

    def scaled(self, unit: Any) -> np.ndarray:
        """The action at `unit` of the way from the middle of its range to the top."""
        low, high = np.array(self.spec.action_low), np.array(self.spec.action_high)
        return (high + low) / 2 + (high - low) / 2 * np.clip(unit, -1, 1)

    def check(self) -> None:
        """Try a reset and a step, refuse results of the wrong form, and find the costs' names."""
        with blamed("the environment's reset"):
            start = self.env.reset(seed=0)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        with blamed("reading the reset's observation by its space"):
            check_shapes(self.spec, "reset", self._flat(start[0]))
        with blamed("the environment's step"):
            try:
                obs, reward, cost, *_ = self._step(self.scaled(0.0))
            except ValueError as error:
                if "too many values to unpack (expected 5" not in str(error):
                    raise
                raise InputError(
                    "the environment's step returns six values, which Gymnasium's own wrappers "
                    "cannot pass on. Give --env=module:factory for a function that makes it "
                    "without gymnasium.make, or return five values with info['cost']."
                ) from None
        check_shapes(self.spec, "step", obs, reward=reward, cost=cost)
        self.spec = dataclasses.replace(self.spec, cost_names=cost_names(cost))

    def reset(self, seed: int) -> np.ndarray:
        """The first observation [observation size] of the episode that `seed` selects."""
        if self._resets < 2:  # Some generators are made only by the first reset.
            self._generators = own_generators(self.env)
        self._resets += 1
        seed_generators(self._generators, seed)
        return np.array(self._flat(self.env.reset(seed=seed)[0]), float)

    def _step(self, action: np.ndarray) -> tuple[Any, ...]:
        action, form = action.astype(self._dtype), self.spec.action_structure
        obs, *rest = _outcome(self.env.step(unflatten(form, action) if form else action))
        return self._flat(obs), *rest

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        """The observation, reward, cost, terminated and truncated after `action` [action size]."""
        obs, reward, cost, terminated, truncated = self._step(action)
        if self.spec.cost_names or not isinstance(cost, float):
            cost = cost_values(np, self.spec.cost_names, cost).astype(float)
        return np.array(obs, float), float(reward), cost, bool(terminated), bool(truncated)

    def close(self) -> None:
        try:
            getattr(self.env, "close", lambda: None)()
        except Exception as error:
            log.warning("The environment's close raised %s: %s", type(error).__name__, error)


def step_rows(envs: Any, actions: np.ndarray, indices: list[int], spec: Spec) -> np.ndarray:
    """Step the `envs` at `indices`. Returns a row for each action, which `split_rows` reads."""
    size = spec.observation_size
    rows = np.zeros((len(actions), size + 3 + math.prod(spec.cost_shape)))
    for index in indices:
        row = rows[index]
        row[:size], row[size], row[size + 1 : -2], row[-2], row[-1] = envs[index].step(
            actions[index]
        )
    return rows


class GymnasiumSimulator:
    """A `Simulator` of copies of a user's environment, which is checked first."""

    def __init__(self, env: Any, factory: Callable[[], Any] | None) -> None:
        """Without the `factory` that made `env`, it is copied."""
        (first := Single(env)).check()
        with blamed("the environment's step"):
            self.ending = find_ending(first)
        self.spec = dataclasses.replace(first.spec, max_episode_steps=self.ending.longest)
        with blamed("copying the environment (pass a function that makes one)"):
            self.make = factory or copier(env, lambda one: Single(one, self.spec.cost_names))
        self.envs = [first] if factory else []
        self._from_factory = self._unchecked = factory is not None
        self._renews = False

    def new_copy(self) -> Single:
        """A copy that has not been used."""
        return Single(self.make(), self.spec.cost_names)

    def findings(self) -> Findings:
        """What fresh copies show of how far a verdict on this environment can be trusted."""
        with blamed("trying a fresh copy of the environment"):
            with contextlib.closing(self.new_copy()) as env:
                found = wrapper_findings(env)
            return found.joined(order_findings(self.new_copy))

    def renewing(self) -> "GymnasiumSimulator | None":
        """If copies differ from each other: a simulator that makes a new one for every episode."""
        with blamed("trying a fresh copy of the environment"):
            if not (self._from_factory and copies_differ(self.new_copy)):
                return None
        log.info("Copies of the environment differ, so each fresh episode gets a new one.")
        other = copy.copy(self)
        other.envs, other._renews, other._unchecked = [], True, False
        return other

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self.envs += [self.new_copy() for _ in range(len(self.envs), size)]
            if len({id([*layers(one.env)][-1]) for one in self.envs}) < size:
                raise InputError("the factory returned the same environment twice. Make a new one.")
            if self._unchecked and size > 1:
                check_apart(self.envs[0], self.envs[1], "Give each one a world of its own.")
                self._unchecked = False

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        observations = []
        for index, seed in zip(ids, seeds.tolist(), strict=True):
            if self._renews:
                self.envs[index].close()
                seed_generators([], seed + 2**31)
                self.envs[index] = self.new_copy()
            observations.append(self.envs[index].reset(seed))
        return np.array(observations)

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        indices = list(range(len(actions))) if ids is None else ids.tolist()
        return split_rows(step_rows(self.envs, actions, indices, self.spec), self.spec)

    def close(self) -> None:
        while self.envs:
            self.envs.pop().close()
