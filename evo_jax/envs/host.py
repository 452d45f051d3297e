"""Brings a simulator on the host into the compiled loop, with one callback a step."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from evo_jax.envs.protocol import Spec, Step, first_clocks, is_sound
from evo_jax.errors import RunError

_SCALARS = len(Step._fields) - 2


class Simulator(Protocol):
    """A flat batch of environments in NumPy. It reports a blow-up with a reward of NaN."""

    spec: Spec

    def allocate(self, size: int) -> None:
        """Make there be `size` environments. It may be called again, with another size."""

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Start an episode in each of `ids`, and return their observations."""

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """All observations, rewards, costs, terminations and truncations."""

    def close(self) -> None: ...


class _Driver:
    """Restarts episodes and keeps the time limit. Its methods run inside callbacks: no JAX."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.error: BaseException | None = None

    def start(self, keys: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        self._streams = [np.random.default_rng(key) for key in keys]
        self._num_envs = len(clocks)
        self._clock = np.tile(clocks, len(keys))
        self._partial = self._clock > 0
        return self._restart(np.arange(len(self._clock)))

    def _restart(self, ids: np.ndarray) -> np.ndarray:
        seeds = [self._streams[index // self._num_envs].integers(2**31) for index in ids]
        obs = self.simulator.reset(ids, np.array(seeds))
        if not is_sound(np, obs, 0.0, 0.0).all():
            raise RunError("the environment's reset gave an observation that is not finite")
        return obs

    def step(self, actions: np.ndarray) -> np.ndarray:
        actions = actions.reshape(len(self._clock), -1).astype(float)
        obs, reward, cost, terminated, truncated = self.simulator.step(actions)
        diverged = ~is_sound(np, obs, reward, cost)
        self._clock += 1
        terminated = terminated | diverged
        truncated = truncated | (self._clock >= self.simulator.spec.max_episode_steps)
        scalars = [reward, cost, terminated, truncated & ~terminated, diverged, self._partial]
        packed = np.concatenate([obs, obs, np.array(scalars).T], axis=1)
        ended = np.flatnonzero(terminated | truncated)
        if ended.size:
            packed[diverged, : 2 * obs.shape[1] + 2] = 0.0
            packed[ended, : obs.shape[1]] = self._restart(ended)
            self._clock[ended], self._partial[ended] = 0, False
        return packed


_DRIVERS: dict[int, _Driver] = {}


@dataclasses.dataclass(frozen=True)
class HostEnv:
    """Names its simulator by a reusable slot, so that a second run finds its program compiled."""

    spec: Spec
    slot: int

    def _call(self, method: Callable, shape: tuple[int, ...], *arguments: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        def callback(*values: jax.Array) -> np.ndarray:
            # An exception cannot cross XLA intact. It is kept, and the epoch runs out on zeros.
            driver = _DRIVERS.get(self.slot)
            if driver and not driver.error:
                try:
                    return (
                        method(driver, *map(np.asarray, values)).astype(result.dtype).reshape(shape)
                    )
                except BaseException as error:
                    driver.error = error
            return np.zeros(shape, result.dtype)

        return io_callback(callback, result, *arguments)

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[tuple, jax.Array]:
        shape = (len(keys), num_envs, self.spec.observation_size)
        clocks = jnp.asarray(first_clocks(self.spec, num_envs, stagger))
        return (), self._call(_Driver.start, shape, keys, clocks)

    def step(self, state: tuple, action: jax.Array) -> tuple[tuple, Step]:
        size = self.spec.observation_size
        packed = self._call(_Driver.step, (*action.shape[:2], 2 * size + _SCALARS), action)
        reward, cost, *flags = jnp.moveaxis(packed[..., 2 * size :], -1, 0)
        observations = packed[..., :size], packed[..., size : 2 * size]
        return state, Step._make((*observations, reward, cost, *(flag > 0 for flag in flags)))

    def check(self) -> None:
        error = _DRIVERS[self.slot].error
        if isinstance(error, RunError | KeyboardInterrupt):
            raise error
        if error:
            raise RunError(f"the environment raised {type(error).__name__}: {error}") from error


@contextlib.contextmanager
def hosted(simulator: Simulator, size: int) -> Iterator[HostEnv]:
    simulator.allocate(size)
    driver = _Driver(simulator)
    slot = next(slot for slot in itertools.count() if _DRIVERS.setdefault(slot, driver) is driver)
    try:
        yield HostEnv(simulator.spec, slot)
    finally:
        # An epoch may still be in flight. It must not reach the slot's next simulator.
        driver.error = driver.error or RunError("the environment is closed")
        jax.effects_barrier()
        del _DRIVERS[slot]
