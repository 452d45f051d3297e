"""Batches a pure JAX environment, and gives it restarts and a time limit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.protocol import JaxEnv, Spec, Step, first_clocks, is_sound


class DeviceState(NamedTuple):
    inner: Any
    key: jax.Array
    clock: jax.Array
    partial: jax.Array


def _over_batch(function: Any) -> Any:
    return jax.vmap(jax.vmap(function))


def _select(mask: jax.Array, new: Any, old: Any) -> Any:
    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (b.ndim - mask.ndim)), a, b)

    return jax.tree.map(pick, new, old)


@dataclasses.dataclass(frozen=True)
class DeviceEnv:
    env: JaxEnv

    @property
    def spec(self) -> Spec:
        return self.env.spec

    def _fresh(self, key: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        key, reset_key = jax.random.split(key)
        inner, obs = self.env.reset(reset_key)
        return inner, key, jnp.asarray(obs, float)

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[DeviceState, jax.Array]:
        keys = jax.vmap(lambda key: jax.random.split(key, num_envs))(keys)
        inner, keys, obs = _over_batch(self._fresh)(keys)
        clock = jnp.broadcast_to(first_clocks(self.spec, num_envs, stagger), obs.shape[:2])
        return DeviceState(inner, keys, clock, clock > 0), obs

    def step(self, state: DeviceState, action: jax.Array) -> tuple[DeviceState, Step]:
        inner, *values, terminated = _over_batch(self.env.step)(state.inner, action)
        obs, reward, cost = (jnp.asarray(value, float) for value in values)
        sound = is_sound(jnp, obs, reward, cost)
        obs = jnp.where(sound[..., None], obs, 0.0)
        reward, cost = jnp.where(sound, reward, 0.0), jnp.where(sound, cost, 0.0)
        terminated = jnp.asarray(terminated, bool) | ~sound
        truncated = (state.clock + 1 >= self.spec.max_episode_steps) & ~terminated
        done = terminated | truncated

        def restart(carry: tuple) -> tuple:
            return _select(done, _over_batch(self._fresh)(state.key), carry)

        # Outside the vmap this is a real branch, so most steps never pay for a reset.
        inner, key, next_obs = jax.lax.cond(
            done.any(), restart, lambda carry: carry, (inner, state.key, obs)
        )
        step = Step(next_obs, obs, reward, cost, terminated, truncated, ~sound, state.partial)
        clock = jnp.where(done, 0, state.clock + 1)
        return DeviceState(inner, key, clock, state.partial & ~done), step

    def check(self) -> None:
        """Pure functions have no failures to report."""
