"""Batches a pure JAX environment, and gives it restarts and a time limit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs.batching.sparse import where_wanted
from evo_jax.envs.protocol import JaxEnv, Spec, Step, first_clocks, screen
from evo_jax.envs.symmetry import Symmetry
from evo_jax.violations import accumulate


class DeviceState(NamedTuple):
    inner: Any
    key: jax.Array
    clock: jax.Array
    partial: jax.Array
    spoilt: jax.Array  # The reset's observation was not finite, so the first step is a blow-up.
    start: jax.Array  # The key that gave this episode.


class _Held(NamedTuple):
    """What an action has done so far."""

    inner: Any
    obs: jax.Array
    reward: jax.Array
    cost: tuple[jax.Array, jax.Array]
    terminated: jax.Array
    diverged: jax.Array
    clock: jax.Array


def _over_batch(function: Any) -> Any:
    return jax.vmap(jax.vmap(function))


def _select(mask: jax.Array, new: Any, old: Any) -> Any:
    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (b.ndim - mask.ndim)), a, b)

    return jax.tree.map(pick, new, old)


@dataclasses.dataclass(frozen=True)
class DeviceEnv:
    """One of ours may split `step` into `advance`, a rare `renew`, and `observe`.

    Each then runs only where and when it is needed.
    """

    env: JaxEnv
    symmetry: Symmetry | None = None

    @property
    def spec(self) -> Spec:
        return dataclasses.replace(self.env.spec, symmetry=self.symmetry)

    def _fresh(self, key: jax.Array) -> tuple[Any, jax.Array, jax.Array, jax.Array]:
        key, reset_key = jax.random.split(key)
        inner, obs = self.env.reset(reset_key)
        obs, *_, spoilt = screen(jnp, jnp.asarray(obs, float), 0.0, 0.0)
        return inner, key, obs, spoilt

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[DeviceState, jax.Array]:
        keys = jax.vmap(lambda key: jax.random.split(key, num_envs))(keys)
        inner, later, obs, spoilt = _over_batch(self._fresh)(keys)
        clock = jnp.broadcast_to(first_clocks(self.spec, num_envs, stagger), obs.shape[:2])
        return DeviceState(inner, later, clock, clock > 0, spoilt, keys), obs

    def _hold(self, state: DeviceState, action: jax.Array, repeat: int) -> _Held:
        env: Any = self.env
        zeros, is_split = jnp.zeros(state.clock.shape), hasattr(env, "advance")

        def once(held: _Held) -> _Held:
            if is_split:
                inner, *values, wanted = _over_batch(env.advance)(held.inner, action)
                old = inner, zeros > 0
                inner, terminated = where_wanted(lambda x: env.renew(x[0]), wanted, old, one_in=40)
                values = [held.obs, *values]
            else:
                inner, *values, terminated = _over_batch(env.step)(held.inner, action)
            obs, reward, cost, diverged = screen(jnp, *(jnp.asarray(x, float) for x in values))
            diverged |= state.spoilt
            sums = held.reward + reward, accumulate(*held.cost, cost)
            terminated = jnp.asarray(terminated, bool) | diverged
            return _Held(inner, obs, *sums, terminated, diverged, held.clock + 1)

        def again(_: int, held: _Held) -> _Held:
            ended = held.terminated | (held.clock >= self.spec.max_episode_steps)
            return _select(ended, held, once(held))

        obs = jnp.zeros((*zeros.shape, 0 if is_split else self.spec.observation_size))
        held = _Held(state.inner, obs, zeros, (zeros, zeros), zeros > 0, zeros > 0, state.clock)
        held = once(held) if repeat == 1 else jax.lax.fori_loop(0, repeat, again, held)
        return held._replace(obs=_over_batch(env.observe)(held.inner, action)) if is_split else held

    def step(
        self, state: DeviceState, action: jax.Array, repeat: int = 1, allowance: Any = np.inf
    ) -> tuple[DeviceState, Step]:
        held = self._hold(state, action, repeat)
        truncated = (held.clock >= self.spec.max_episode_steps) & ~held.terminated
        done = held.terminated | truncated

        again = done & (held.cost[0] > allowance)
        key = _select(again, state.start, state.key)
        start, partial = _select(done, (key, again), (state.start, state.partial))
        old = held.inner, key, held.obs, jnp.zeros_like(done)
        inner, key, obs, spoilt = where_wanted(lambda x: self._fresh(x[1]), done, old, one_in=4)
        flags = held.terminated, truncated, held.diverged, state.partial
        step = Step(obs, held.obs, held.reward, held.cost[0], *flags, held.clock - state.clock)
        clock = jnp.where(done, 0, held.clock)
        return DeviceState(inner, key, clock, partial, spoilt, start), step

    def check(self) -> None:
        """Pure functions have no failures to report."""
