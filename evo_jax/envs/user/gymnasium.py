"""Users' Gymnasium environments, stepped one after another in this process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.user.checks import blamed, check_shapes, checked_spec
from evo_jax.errors import InputError


def _time_limit(env: Any) -> Any:
    while env is not None:
        for holder in (env, getattr(env, "spec", None)):
            for name in ("_max_episode_steps", "max_episode_steps"):
                if steps := getattr(holder, name, None):
                    return steps
        env = getattr(env, "env", None)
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


class GymnasiumSimulator:
    def __init__(self, first: Any, make: Callable[[], Any]) -> None:
        self._envs, self._make = [first], make
        actions = first.action_space
        if not (hasattr(actions, "low") and np.issubdtype(actions.dtype, np.floating)):
            raise InputError(
                f"the environment's action space is {actions}. Discrete actions are not "
                "supported: use a Box of floats."
            )
        shape = first.observation_space.shape
        self.spec = checked_spec(shape, actions.low, actions.high, _time_limit(first))
        self._dtype = actions.dtype
        with blamed("the environment's reset"):
            start = first.reset(seed=0)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        check_shapes(self.spec, "reset", start[0])
        with blamed("the environment's step"):
            obs, reward, cost, *_ = _outcome(first.step((actions.low + actions.high) / 2))
        check_shapes(self.spec, "step", obs, reward=reward, cost=cost)

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self._envs += [self._make() for _ in range(size - len(self._envs))]
        if len({id(getattr(env, "unwrapped", env)) for env in self._envs}) < size:
            raise InputError("the factory returned the same environment twice. Make a new one.")

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pairs = zip(ids, seeds.tolist(), strict=True)
        return np.array([self._envs[index].reset(seed=seed)[0] for index, seed in pairs], float)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = zip(self._envs, actions.astype(self._dtype), strict=False)
        columns = zip(*(_outcome(env.step(action)) for env, action in pairs), strict=True)
        obs, reward, cost, terminated, truncated = (np.array(column, float) for column in columns)
        return obs, reward, cost, terminated > 0, truncated > 0

    def close(self) -> None:
        for env in self._envs:
            if hasattr(env, "close"):
                env.close()
