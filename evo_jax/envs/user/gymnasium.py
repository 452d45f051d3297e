"""Users' Gymnasium environments, stepped one after another in this process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.user.checks import check_shapes, checked_spec, declared_symmetry
from evo_jax.envs.user.copies import check_apart, copier, layers
from evo_jax.errors import InputError, blamed
from evo_jax.logs import log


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
            "Set info['cost'] on every step."
        )
    return obs, reward, info["cost"], terminated, truncated


class Single:
    """One environment, with plain numbers in and out."""

    def __init__(self, env: Any) -> None:
        self.env, actions = env, env.action_space
        if not (hasattr(actions, "low") and np.issubdtype(actions.dtype, np.floating)):
            raise InputError(
                f"the environment's action space is {actions}. Discrete actions are not "
                "supported: use a Box of floats."
            )
        shape = env.observation_space.shape
        self.spec = checked_spec(
            shape, actions.low, actions.high, _time_limit(env), declared_symmetry(layers(env))
        )

    def scaled(self, unit: Any) -> np.ndarray:
        """The action at `unit` of the way from the middle of its range to the top."""
        low, high = np.array(self.spec.action_low), np.array(self.spec.action_high)
        return (high + low) / 2 + (high - low) / 2 * np.clip(unit, -1, 1)

    def check(self) -> None:
        with blamed("the environment's reset"):
            start = self.env.reset(seed=0)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        check_shapes(self.spec, "reset", start[0])
        with blamed("the environment's step"):
            obs, reward, cost, *_ = self._step(self.scaled(0.0))
        check_shapes(self.spec, "step", obs, reward=reward, cost=cost)

    def reset(self, seed: int) -> np.ndarray:
        return np.array(self.env.reset(seed=seed)[0], float)

    def _step(self, action: np.ndarray) -> tuple[Any, ...]:
        return _outcome(self.env.step(action.astype(self.env.action_space.dtype)))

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
            self._make = factory or copier(env, Single)
        self._envs = [first] if factory else []

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self._envs += [Single(self._make()) for _ in range(size - len(self._envs))]
            if len({id([*layers(one.env)][-1]) for one in self._envs}) < size:
                raise InputError("the factory returned the same environment twice. Make a new one.")
            if self._unchecked and size > 1:
                check_apart(self._envs[0], self._envs[1], "Give each one a world of its own.")
                self._unchecked = False

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pairs = zip(ids, seeds.tolist(), strict=True)
        return np.array([self._envs[index].reset(seed) for index, seed in pairs])

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        obs, rest = (
            np.zeros((len(actions), self.spec.observation_size)),
            np.zeros((len(actions), 4)),
        )
        for index in range(len(actions)) if ids is None else ids.tolist():
            obs[index], *rest[index] = self._envs[index].step(actions[index])
        return obs, rest[:, 0], rest[:, 1], rest[:, 2] > 0, rest[:, 3] > 0

    def close(self) -> None:
        for env in self._envs:
            env.close()
