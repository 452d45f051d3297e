"""Users' Gymnasium environments, stepped one after another in this process."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.structure import Leaf, Structure, flatten, parts, unflatten
from evo_jax.envs.user.checks import (
    STEPS_TO_END,
    check_shapes,
    checked_spec,
    declared_symmetry,
    never_ends,
)
from evo_jax.envs.user.copies import check_apart, copier, layers
from evo_jax.errors import InputError, blamed
from evo_jax.logs import log

_SECONDS_TO_END = 60.0


def _time_limit(env: Any) -> Any:
    for layer in layers(env):
        for holder in (layer, getattr(layer, "spec", None)):
            for name in ("_max_episode_steps", "max_episode_steps"):
                if steps := getattr(holder, name, None):
                    return steps
    return None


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


class Single:
    """One environment, with flat vectors and plain numbers in and out."""

    def __init__(self, env: Any) -> None:
        self.env = env
        paths, boxes = zip(*parts(env.action_space), strict=True)
        if not all(hasattr(box, "low") and np.issubdtype(box.dtype, np.floating) for box in boxes):
            raise InputError(
                f"the environment's action space is {env.action_space}. Discrete actions are not "
                "supported: use a Box of floats, or a Dict of them."
            )
        self._dtype = np.result_type(*(box.dtype for box in boxes))
        self.spec = checked_spec(
            _observation_structure(env.observation_space),
            np.concatenate([np.ravel(box.low) for box in boxes]),
            np.concatenate([np.ravel(box.high) for box in boxes]),
            _time_limit(env),
            declared_symmetry(layers(env)),
            tuple(Leaf(path, box.shape) for path, box in zip(paths, boxes, strict=True)),
        )

    def _flat(self, obs: Any) -> Any:
        form = self.spec.observation_structure
        return flatten(np, form, obs) if form else obs

    def scaled(self, unit: Any) -> np.ndarray:
        """The action at `unit` of the way from the middle of its range to the top."""
        low, high = np.array(self.spec.action_low), np.array(self.spec.action_high)
        return (high + low) / 2 + (high - low) / 2 * np.clip(unit, -1, 1)

    def check(self) -> None:
        with blamed("the environment's reset"):
            start = self.env.reset(seed=0)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        with blamed("reading the reset's observation by its space"):
            check_shapes(self.spec, "reset", self._flat(start[0]))
        with blamed("the environment's step"):
            obs, reward, cost, *_ = self._step(self.scaled(0.0))
        check_shapes(self.spec, "step", obs, reward=reward, cost=cost)
        if _time_limit(self.env) is None:
            with blamed("the environment's step"):
                self._check_that_it_ends()

    def _check_that_it_ends(self) -> None:
        rng, began = np.random.default_rng(0), time.monotonic()
        self.reset(0)
        for steps in range(1, STEPS_TO_END + 1):
            if any(self.step(self.scaled(rng.uniform(-1, 1, self.spec.action_size)))[3:]):
                return
            if steps == STEPS_TO_END or time.monotonic() - began > _SECONDS_TO_END:
                raise never_ends(steps)

    def reset(self, seed: int) -> np.ndarray:
        return np.array(self._flat(self.env.reset(seed=seed)[0]), float)

    def _step(self, action: np.ndarray) -> tuple[Any, ...]:
        action, form = action.astype(self._dtype), self.spec.action_structure
        obs, *rest = _outcome(self.env.step(unflatten(form, action) if form else action))
        return self._flat(obs), *rest

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        obs, reward, cost, terminated, truncated = self._step(action)
        return np.array(obs, float), float(reward), float(cost), bool(terminated), bool(truncated)

    def close(self) -> None:
        try:
            getattr(self.env, "close", lambda: None)()
        except Exception as error:
            log.warning("The environment's close raised %s: %s", type(error).__name__, error)


class GymnasiumSimulator:
    def __init__(self, env: Any, factory: Callable[[], Any] | None) -> None:
        """Without the `factory` that made `env`, it is copied."""
        (first := Single(env)).check()
        self.spec, self._unchecked = first.spec, factory is not None
        with blamed("copying the environment (pass a function that makes one)"):
            # Copy number i is the same in any process.
            self.make = (lambda _: factory()) if factory else copier(env, Single)
        self.envs = [first] if factory else []

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self.envs += [Single(self.make(index)) for index in range(len(self.envs), size)]
            if len({id([*layers(one.env)][-1]) for one in self.envs}) < size:
                raise InputError("the factory returned the same environment twice. Make a new one.")
            if self._unchecked and size > 1:
                check_apart(self.envs[0], self.envs[1], "Give each one a world of its own.")
                self._unchecked = False

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pairs = zip(ids, seeds.tolist(), strict=True)
        return np.array([self.envs[index].reset(seed) for index, seed in pairs])

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        obs, rest = (
            np.zeros((len(actions), self.spec.observation_size)),
            np.zeros((len(actions), 4)),
        )
        for index in range(len(actions)) if ids is None else ids.tolist():
            obs[index], *rest[index] = self.envs[index].step(actions[index])
        return obs, rest[:, 0], rest[:, 1], rest[:, 2] > 0, rest[:, 3] > 0

    def close(self) -> None:
        for env in self.envs:
            env.close()
