"""Batches a pure JAX environment, and adds automatic resets and a time limit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.batching.sparse import where_wanted
from evo_jax.envs.protocol import JaxEnv, Spec, StagedEnv, Step, first_clocks, screen
from evo_jax.violations import accumulate


class DeviceState(NamedTuple):
    """The state of a batch. Every array starts with the axes [seeds, environments]."""

    inner: Any  # The state of the wrapped environment.
    key: jax.Array  # For the next reset.
    clock: jax.Array  # Steps towards the time limit.
    partial: jax.Array  # The clock did not start at 0, so the episode will be cut short.
    bad_start: jax.Array  # The reset's observation was not finite, so the first step diverges.
    starts: Any = None  # During a rollout: resets that `prepared` drew, each [..., stock, ...].


class _Held(NamedTuple):
    """The accumulated result of the steps for which one action has been repeated so far."""

    inner: Any
    obs: jax.Array
    reward: jax.Array
    cost: tuple[jax.Array, jax.Array]  # A compensated sum, and its rounding error.
    terminated: jax.Array
    diverged: jax.Array
    clock: jax.Array


def _over_batch(function: Any) -> Any:
    """`function` for each of [seeds, environments]. Two nested `vmap`s take longer to trace."""

    def over_batch(*arguments: Any) -> Any:
        seeds, envs = jax.tree.leaves(arguments)[0].shape[:2]
        rows = jax.tree.map(lambda x: x.reshape(seeds * envs, *x.shape[2:]), arguments)
        return jax.tree.map(
            lambda x: x.reshape(seeds, envs, *x.shape[1:]), jax.vmap(function)(*rows)
        )

    return over_batch


def _select(mask: jax.Array, new: Any, old: Any) -> Any:
    """Return the pytree `new` where `mask` [seeds, environments] is set, and `old` elsewhere."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (b.ndim - mask.ndim)), a, b)

    return jax.tree.map(pick, new, old)


@dataclasses.dataclass(frozen=True)
class DeviceEnv:
    """A `BatchedEnv` made of copies of the JAX environment `env`.

    A CPU does rare work, such as a reset, only for the environments that need it. That takes a loop
    of unknown length, in which a GPU would wait for the host at every step. With `wide`, the work
    is therefore done for all environments, and kept where it is needed.
    """

    env: JaxEnv
    declared: Spec | None = None  # The spec of `env`, with what training has added to it.
    wide: bool = False
    on_host = False

    @property
    def spec(self) -> Spec:
        return self.declared or self.env.spec

    def _reset_one(self, key: jax.Array) -> tuple[Any, jax.Array, jax.Array, jax.Array]:
        """Return a new state, the next key, the observation, and whether that was not finite."""
        key, reset_key = jax.random.split(key)
        inner, obs = self.env.reset(reset_key)
        obs, *_, bad_start = screen(jnp, jnp.asarray(obs, float), 0.0, 0.0)
        return inner, key, obs, bad_start

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[DeviceState, jax.Array]:
        """Start `num_envs` environments for each of `keys` [seeds], as `BatchedEnv.reset` says.

        Returns the state and the observations [seeds, environments, observation size].
        """
        keys = jax.vmap(lambda key: jax.random.split(key, num_envs))(keys)
        inner, next_keys, obs, bad_start = _over_batch(self._reset_one)(keys)
        clock = jnp.broadcast_to(first_clocks(self.spec, num_envs, stagger), obs.shape[:2])
        return DeviceState(inner, next_keys, clock, clock > 0, bad_start), obs

    def prepared(self, state: DeviceState, steps: int) -> DeviceState:
        """Draw the starts that the next `steps` steps can need, if that is better done at once.

        A staged environment's resets are costly, and its episodes all but always reach the time
        limit. The stock allows for one early end in each environment. Beyond that, a start is used
        again with the same noise.
        """
        if not (steps and self.wide and isinstance(self.env, StagedEnv)):
            return state._replace(starts=None)

        def draw(key: jax.Array, _: None) -> tuple:
            start = _over_batch(self._reset_one)(key)
            return start[1], start

        count = -(-steps // self.spec.max_episode_steps) + 1
        starts: Any = jax.lax.scan(draw, state.key, length=count)[1]
        return state._replace(starts=jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), starts))

    def _where(self, function: Callable, wanted: jax.Array, batch: Any, one_in: int) -> Any:
        """Apply `function` to the `wanted` environments of `batch`, as `where_wanted` does."""
        if self.wide:
            return _select(wanted, _over_batch(function)(batch), batch)
        return where_wanted(function, wanted, batch, one_in)

    def _repeat_action(self, state: DeviceState, action: jax.Array, repeat: int) -> _Held:
        """Apply `action` for `repeat` steps, or until the episode ends, without resetting."""
        env: Any = self.env
        zeros, is_staged = jnp.zeros(state.clock.shape), isinstance(env, StagedEnv)

        def step_once(held: _Held) -> _Held:
            if is_staged:
                inner, *values, wanted = _over_batch(env.advance)(held.inner, action)
                old = inner, zeros > 0
                inner, terminated = self._where(lambda x: env.renew(x[0]), wanted, old, one_in=40)
                values = [held.obs, *values]
            else:
                inner, *values, terminated = _over_batch(env.step)(held.inner, action)
            obs, reward, cost, diverged = screen(jnp, *(jnp.asarray(x, float) for x in values))
            diverged |= state.bad_start
            sums = held.reward + reward, accumulate(*held.cost, cost)
            terminated = jnp.asarray(terminated, bool) | diverged
            return _Held(inner, obs, *sums, terminated, diverged, held.clock + 1)

        def step_if_live(_: int, held: _Held) -> _Held:
            ended = held.terminated | (held.clock >= self.spec.max_episode_steps)
            return _select(ended, held, step_once(held))

        obs = jnp.zeros((*zeros.shape, 0 if is_staged else self.spec.reported_size))
        no_cost = jnp.zeros((*zeros.shape, *self.spec.cost_shape))
        held = _Held(state.inner, obs, zeros, (no_cost, no_cost), zeros > 0, zeros > 0, state.clock)
        held = step_once(held) if repeat == 1 else jax.lax.fori_loop(0, repeat, step_if_live, held)
        return (
            held._replace(obs=_over_batch(env.observe)(held.inner, action)) if is_staged else held
        )

    def transition(self, inner: Any, action: jax.Array) -> tuple[Any, ...]:
        """One step from the environments' own states `inner`, with no time limit and no reset.

        Returns the next states, the observations, rewards and costs, and the flags terminated and
        diverged. Everything starts with the axes [seeds, environments].
        """
        clock = jnp.zeros(action.shape[:2], int)
        held = self._repeat_action(
            DeviceState(inner, clock, clock, clock > 0, clock > 0), action, 1
        )
        return held.inner, held.obs, held.reward, held.cost[0], held.terminated, held.diverged

    def step(
        self, state: DeviceState, action: jax.Array, repeat: int = 1
    ) -> tuple[DeviceState, Step]:
        """Apply `action` [seeds, environments, action size] for up to `repeat` steps.

        Environments whose episodes end are reset. Returns the next state and the `Step`.
        """
        held = self._repeat_action(state, action, repeat)
        truncated = (held.clock >= self.spec.max_episode_steps) & ~held.terminated
        done = held.terminated | truncated

        old = held.inner, state.key, held.obs, jnp.zeros_like(done)
        if (starts := state.starts) is None:
            new = self._where(lambda x: self._reset_one(x[1]), done, old, one_in=4)
        else:
            new = _select(done, jax.tree.map(lambda x: x[:, :, 0], starts), old)
            starts = _select(done, jax.tree.map(lambda x: jnp.roll(x, -1, 2), starts), starts)
        inner, key, obs, bad_start = new
        flags = held.terminated, truncated, held.diverged, state.partial
        step = Step(obs, held.obs, held.reward, held.cost[0], *flags, held.clock - state.clock)
        clock = jnp.where(done, 0, held.clock)
        return DeviceState(inner, key, clock, state.partial & ~done, bad_start, starts), step

    def run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return program(*arguments)

    def check(self) -> None:
        """Do nothing, since pure functions have no failures to report."""
