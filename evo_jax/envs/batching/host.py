"""Brings a simulator on the host into the compiled loop, with one callback a step."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from evo_jax.envs.protocol import Spec, Step, first_clocks, screen
from evo_jax.errors import RunError

_SCALARS = len(Step._fields) - 2


class Simulator(Protocol):
    """A flat batch of environments in NumPy. It reports a blow-up with a reward of NaN."""

    spec: Spec

    def allocate(self, size: int) -> None:
        """Make there be `size` environments. It may be called again, with another size."""

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Start an episode in each of `ids`, and return their observations."""

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """All observations, rewards, costs, terminations and truncations.

        With `ids` only those rows are read, and the others' episodes have ended.
        """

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
        self._seeds = np.zeros(len(self._clock), int)
        return self._restart(np.arange(len(self._clock)), np.zeros(len(self._clock), bool))

    def _restart(self, ids: np.ndarray, again: np.ndarray) -> np.ndarray:
        for index in ids[~again]:
            self._seeds[index] = self._streams[index // self._num_envs].integers(2**31)
        obs, *_, diverged = screen(np, self.simulator.reset(ids, self._seeds[ids]), 0.0, 0.0)
        if diverged.any():
            raise RunError("the environment's reset gave an observation that is NaN or infinite")
        return obs

    def step(self, actions: np.ndarray, allowance: np.ndarray, repeat: int) -> np.ndarray:
        """A row for each environment, with the fields of `Step` side by side."""
        spec, ids = self.simulator.spec, np.arange(len(self._clock))
        actions, size = actions.reshape(len(ids), -1).astype(float), spec.observation_size
        packed = np.zeros((len(ids), 2 * size + _SCALARS))
        rewards, costs, terminated, truncated, diverged, partial, steps = packed[:, 2 * size :].T
        for _ in range(repeat):
            outcome = [field[ids] for field in self.simulator.step(actions, ids)]
            packed[ids, size : 2 * size], reward, cost, blown = screen(np, *outcome[:3])
            self._clock[ids] += 1
            stopped = outcome[3] | blown
            ended = stopped | outcome[4] | (self._clock[ids] >= spec.max_episode_steps)
            rewards[ids] += reward
            costs[ids] += cost
            steps[ids] += 1
            terminated[ids], truncated[ids], diverged[ids] = stopped, ended & ~stopped, blown
            if not (ids := ids[~ended]).size:
                break
        partial[:], packed[:, :size] = self._partial, packed[:, size : 2 * size]
        if (ids := np.flatnonzero(terminated + truncated)).size:
            again = (costs > allowance.ravel())[ids]
            packed[ids, :size] = self._restart(ids, again)
            self._clock[ids], self._partial[ids] = 0, again
        return packed


_DRIVERS: dict[int, _Driver] = {}


@dataclasses.dataclass(frozen=True)
class HostEnv:
    """Names its simulator by a reusable slot, so that a second run finds its program compiled."""

    spec: Spec
    slot: int

    def _call(self, method: Callable, shape: tuple[int, ...], *arguments: Any) -> jax.Array:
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

    def step(
        self, state: tuple, action: jax.Array, repeat: int = 1, allowance: Any = np.inf
    ) -> tuple[tuple, Step]:
        size = self.spec.observation_size
        shape = (*action.shape[:2], 2 * size + _SCALARS)
        # One argument, since each costs the callback time.
        inputs = jnp.dstack([action, jnp.broadcast_to(allowance, shape[:2])])
        packed = self._call(lambda d, x: d.step(x[..., :-1], x[..., -1], repeat), shape, inputs)
        reward, cost, *flags, steps = jnp.moveaxis(packed[..., 2 * size :], -1, 0)
        values = packed[..., :size], packed[..., size : 2 * size], reward, cost
        return state, Step._make((*values, *(flag > 0 for flag in flags), steps.astype(jnp.int32)))

    def check(self) -> None:
        error = _DRIVERS[self.slot].error
        if isinstance(error, RunError | KeyboardInterrupt):
            raise error
        if error:
            raise RunError(f"the environment raised {type(error).__name__}: {error}") from error


@contextlib.contextmanager
def hosted(simulator: Simulator, size: int, spec: Spec) -> Iterator[HostEnv]:
    simulator.allocate(size)
    driver = _Driver(simulator)
    slot = next(slot for slot in itertools.count() if _DRIVERS.setdefault(slot, driver) is driver)
    try:
        yield HostEnv(spec, slot)
    finally:
        # An epoch may still be in flight. It must not reach the slot's next simulator.
        driver.error = driver.error or RunError("the environment is closed")
        jax.effects_barrier()
        del _DRIVERS[slot]
