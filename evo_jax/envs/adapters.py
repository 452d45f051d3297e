"""A JAX environment or one of our batched simulators as a `LiveCopy`, for Python controllers."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from evo_jax.envs.batching.host import Simulator
from evo_jax.envs.live import Outcome
from evo_jax.envs.protocol import JaxEnv, info_of
from evo_jax.envs.spaces import BoxSpace
from evo_jax.envs.structure import flatten, unflatten
from evo_jax.precision import in_float32


@functools.partial(jax.jit, static_argnums=0)
@in_float32
def _reset(env: JaxEnv, seed: jax.Array) -> tuple:
    state, obs = env.reset(jax.random.PRNGKey(seed))
    return state, (obs, info_of(env, state))


@functools.partial(jax.jit, static_argnums=0)
@in_float32
def _step(env: JaxEnv, state: Any, action: jax.Array) -> tuple:
    state, *results = env.step(state, action)
    return state, (*results, info_of(env, state))


class JaxCopy:
    """One environment of pure functions, which are compiled when it is made."""

    enforces_mask = True

    def __init__(self, env: JaxEnv) -> None:
        self._env, spec = env, env.spec
        self.action_space = spec.action_space
        self.reset(0)
        self.step(unflatten(spec.action_structure, np.array(spec.action_low)))

    def _nested(self, obs: Any) -> Any:
        """The observation in what the environment reported. Any mask is kept for `mask`."""
        spec, reported = self._env.spec, np.array(obs)
        obs, self._mask = np.split(reported, [spec.observation_size])
        if np.isnan(self._mask).any():
            obs[:] = np.nan  # With no action left, the episode ends as a blow-up.
        return unflatten(spec.observation_structure, obs)

    def reset(self, seed: int, other_seed: int | None = None) -> tuple[Any, Mapping[str, Any]]:
        self._state, (obs, info) = _reset(self._env, np.int32(seed))
        return self._nested(obs), info

    def step(self, action: Any) -> Outcome:
        action = flatten(np, self._env.spec.action_structure, action)
        self._state, results = _step(self._env, self._state, np.asarray(action, np.float32))
        obs, reward, cost, terminated, info = results
        cost = np.asarray(cost, float) if self._env.spec.cost_names else float(cost)
        return Outcome(self._nested(obs), float(reward), cost, bool(terminated), False, info)

    def mask(self) -> np.ndarray | None:
        return self._mask > 0 if self._env.spec.masked else None

    def close(self) -> None:
        """Do nothing, since pure functions hold nothing."""


class SimulatorCopy:
    """A batch of one environment, of the simulator that `make` returns."""

    enforces_mask = True

    def __init__(self, make: Callable[[], Simulator]) -> None:
        self._simulator = make()
        self._simulator.allocate(1)
        spec = self._simulator.spec
        self.action_space = BoxSpace(*np.array([spec.action_low, spec.action_high]))

    def reset(self, seed: int, other_seed: int | None = None) -> tuple[Any, Mapping[str, Any]]:
        return self._simulator.reset(np.zeros(1, int), np.array([seed]))[0], {}

    def step(self, action: Any) -> Outcome:
        obs, reward, cost, *ends = (field[0] for field in self._simulator.step(action[None]))
        cost = np.asarray(cost, float) if self._simulator.spec.cost_names else float(cost)
        return Outcome(obs, float(reward), cost, bool(ends[0]), bool(ends[1]), {})

    def mask(self) -> None:
        return None

    def close(self) -> None:
        self._simulator.close()
