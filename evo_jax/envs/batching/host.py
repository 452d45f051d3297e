"""Brings a simulator on the host into the compiled loop, with one callback a step."""

import contextlib
import dataclasses
import itertools
import math
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback

from evo_jax.envs.protocol import Spec, Step, first_clocks, screen
from evo_jax.errors import RunError

# After a step's two observations come its reward, four flags, the steps taken, and then its costs.
_SCALARS = 6


def _row_size(spec: Spec) -> int:
    return 2 * spec.reported_size + _SCALARS + math.prod(spec.cost_shape)


class Simulator(Protocol):
    """A flat batch of environments in NumPy. It reports a blow-up with a reward of NaN."""

    spec: Spec

    def allocate(self, size: int) -> None:
        """Make there be `size` environments. It may be called again, with another size."""

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Start episodes in `ids` [n] from `seeds` [n], and return observations [n, size]."""

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Apply `actions` [environments, action size].

        Returns every environment's observation, reward, cost, termination and truncation. With
        `ids`, only those rows are read, because the others' episodes have ended. A simulator with
        the attribute `restarts_itself` adds whether each step counts, and ends its own episodes.
        """

    def close(self) -> None:
        """Release the environments, and any processes that step them."""


class _Driver:
    """Restarts episodes and keeps the time limit. Its methods run inside callbacks: no JAX."""

    def __init__(self, simulator: Simulator, spec: Spec, time_limit: int, reset_seeds: int) -> None:
        self.simulator, self._time_limit, self._reset_seeds = simulator, time_limit, reset_seeds
        self._offset = np.zeros(spec.reported_size)
        self._offset[: len(spec.observation_offset)] = spec.observation_offset
        self.error: BaseException | None = None
        self._calls: queue.SimpleQueue | None = None
        self._answers: queue.SimpleQueue = queue.SimpleQueue()

    def _attempt(self, method: Callable, arguments: tuple) -> np.ndarray | None:
        # An exception cannot cross XLA intact. It is kept, and the epoch runs out on zeros.
        try:
            return None if self.error else method(self, *arguments)
        except BaseException as error:
            self.error = error
            return None

    def call(self, method: Callable, *arguments: np.ndarray) -> np.ndarray | None:
        """`method(self, *arguments)`, or None after a failure. A serving thread runs it."""
        if self._calls is None or self.error:
            return self._attempt(method, arguments)
        self._calls.put((method, arguments))
        while not self.error:
            with contextlib.suppress(queue.Empty):
                return self._answers.get(timeout=1.0)
        return None

    def serve(self, program: Callable[[], Any]) -> Any:
        """Run `program` on another thread, and meanwhile step the simulator on this one."""
        calls: queue.SimpleQueue = queue.SimpleQueue()
        self._calls = calls
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(lambda: jax.block_until_ready(program()))
            result.add_done_callback(lambda _: calls.put(None))
            try:
                while call := calls.get():
                    self._answers.put(self._attempt(*call))
            except BaseException as error:  # Ctrl-C between two steps.
                self.error = error
        self._calls = None
        return result.result()

    def start(self, keys: np.ndarray, clocks: np.ndarray) -> np.ndarray:
        self._streams = [np.random.default_rng(key) for key in keys]
        self._num_envs = len(clocks)
        self._clock = np.tile(clocks, len(keys)) * (not hasattr(self.simulator, "restarts_itself"))
        self._partial = self._clock > 0
        return self._restart(np.arange(len(self._clock)))

    def _restart(self, ids: np.ndarray) -> np.ndarray:
        counts = np.bincount(ids // self._num_envs, minlength=len(self._streams))
        pairs = zip(self._streams, counts, strict=True)
        seeds = np.concatenate([one.integers(self._reset_seeds, size=n) for one, n in pairs])
        obs, *_, diverged = screen(np, self.simulator.reset(ids, seeds) - self._offset, 0.0, 0.0)
        if diverged.any():
            raise RunError("the environment's reset gave an observation that is NaN or infinite")
        return obs

    def step(self, actions: np.ndarray, repeat: int) -> np.ndarray:
        """A row for each environment, with the fields of `Step` side by side."""
        spec, ids = self.simulator.spec, np.arange(len(self._clock))
        actions, size = actions.reshape(len(ids), -1).astype(float), spec.reported_size
        packed = np.zeros((len(ids), _row_size(spec)))
        next_obs, final_obs, scalars, costs = np.split(
            packed, [size, 2 * size, 2 * size + _SCALARS], axis=1
        )
        rewards, terminated, truncated, diverged, partial, steps = scalars.T
        limits = np.where(self._partial, spec.max_episode_steps, self._time_limit)
        for _ in range(repeat):
            obs, reward, cost, stopped, timed_out, *counts = (
                field[ids] for field in self.simulator.step(actions, ids)
            )
            final_obs[ids], reward, cost, blown = screen(np, obs - self._offset, reward, cost)
            self._clock[ids] += (taken := counts[0] if counts else 1)
            stopped = stopped | blown
            ended = stopped | timed_out | (self._clock[ids] >= limits[ids])
            rewards[ids] += reward
            costs[ids] += cost.reshape(len(ids), -1)
            steps[ids] += taken
            terminated[ids], truncated[ids], diverged[ids] = stopped, ended & ~stopped, blown
            if not (ids := ids[~ended]).size:
                break
        partial[:], next_obs[:] = self._partial, final_obs
        if (ids := np.flatnonzero(terminated + truncated)).size:
            next_obs[ids] = self._restart(ids)
            self._clock[ids], self._partial[ids] = 0, False
        return packed


_DRIVERS: dict[int, _Driver] = {}


@dataclasses.dataclass(frozen=True)
class HostEnv:
    """A `BatchedEnv`. It names its simulator by a reusable slot, so that runs share a program."""

    spec: Spec
    slot: int
    on_host = True

    def _call(self, method: Callable, shape: tuple[int, ...], *arguments: Any) -> jax.Array:
        result = jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        def callback(*values: jax.Array) -> np.ndarray:
            driver = _DRIVERS.get(self.slot)
            found = driver.call(method, *map(np.asarray, values)) if driver else None
            if found is None:
                return np.zeros(shape, result.dtype)
            return found.astype(result.dtype).reshape(shape)

        return io_callback(callback, result, *arguments)

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[tuple, jax.Array]:
        shape = (len(keys), num_envs, self.spec.reported_size)
        clocks = jnp.asarray(first_clocks(self.spec, num_envs, stagger))
        return (), self._call(_Driver.start, shape, keys, clocks)

    def prepared(self, state: tuple, steps: int) -> tuple:
        return state

    def step(self, state: tuple, action: jax.Array, repeat: int = 1) -> tuple[tuple, Step]:
        size, batch = self.spec.reported_size, action.shape[:2]
        # One result, since each costs the callback time.
        packed = self._call(
            lambda driver, x: driver.step(x, repeat), (*batch, _row_size(self.spec)), action
        )
        obs, final_obs, scalars, cost = jnp.split(packed, [size, 2 * size, 2 * size + _SCALARS], -1)
        reward, *flags, steps = jnp.moveaxis(scalars, -1, 0)
        terminated, truncated, diverged, partial = (flag > 0 for flag in flags)
        cost, steps = cost.reshape(*batch, *self.spec.cost_shape), steps.astype(jnp.int32)
        return state, Step(
            obs, final_obs, reward, cost, terminated, truncated, diverged, partial, steps
        )

    def run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        """Callbacks come on XLA's threads. A simulator that needs its own steps on this one."""
        driver = _DRIVERS[self.slot]
        if getattr(driver.simulator, "needs_its_thread", False):
            return driver.serve(lambda: program(*arguments))
        return program(*arguments)

    def check(self) -> None:
        error = _DRIVERS[self.slot].error
        if isinstance(error, RunError | KeyboardInterrupt):
            raise error
        if error:
            raise RunError(f"the environment raised {type(error).__name__}: {error}") from error


@contextlib.contextmanager
def hosted(
    simulator: Simulator, size: int, spec: Spec, time_limit: int, reset_seeds: int
) -> Iterator[HostEnv]:
    """A `BatchedEnv` of `size` environments, whose episodes are cut at `time_limit` steps."""
    simulator.allocate(size)
    driver = _Driver(simulator, spec, time_limit, reset_seeds)
    slot = next(slot for slot in itertools.count() if _DRIVERS.setdefault(slot, driver) is driver)
    try:
        yield HostEnv(spec, slot)
    finally:
        # An epoch may still be in flight. It must not reach the slot's next simulator.
        driver.error = driver.error or RunError("the environment is closed")
        jax.effects_barrier()
        del _DRIVERS[slot]
