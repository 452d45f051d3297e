"""What the small tasks share."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax import Spec
from evo_jax.envs.structure import flatten, unflatten

_EPISODES, _VIOLATIONS, _KNOBS, _MEMORY = 20_000, 30, 13, 3


class Task:
    """A JAX environment, written as `start` and `move`, which are each given their own key.

    `control(obs, knob)` is a rule that sees only the observation. Turning its one `knob` over the
    range `knobs` trades return against violations.
    """

    spec: ClassVar[Spec]
    limit: ClassVar[Any]
    knobs: ClassVar[tuple[float, float]]
    memory: ClassVar[bool] = False  # Whether a policy needs one.

    def normal(self, key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
        """Noise of mean 0 and size 1. The suite's tasks draw it from other distributions."""
        return jax.random.normal(key, shape)

    def exponential(self, key: jax.Array) -> jax.Array:
        """Likewise, positive noise of mean 1."""
        return jax.random.exponential(key)

    def start(self, key: jax.Array) -> Any:
        """The first state."""
        raise NotImplementedError

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        """The next state, the reward, the cost, and whether the episode terminated."""
        raise NotImplementedError

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        """The simple controller's action."""
        raise NotImplementedError

    def estimate(self, memory: Any, obs: jax.Array) -> tuple[Any, Any]:
        """The controller's next memory, and what `control` is given. A memory starts at zeros."""
        return memory, obs

    def observe(self, state: Any) -> jax.Array:
        """By default the whole state is observed."""
        return jnp.hstack(jax.tree.leaves(state))

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        later, now = jax.random.split(key)
        state = jax.tree.map(jnp.float32, self.start(now))
        return (later, state), self.observe(state)

    def step(self, carry: Any, action: jax.Array) -> tuple[Any, ...]:
        later, now = jax.random.split(carry[0])
        state, reward, cost, terminated = self.move(now, carry[1], action)
        return (later, state), self.observe(state), reward, cost, terminated


def controller_return(task: Any, rate: float) -> float:
    """The controller's best mean return at a violation rate of at most `rate`."""
    low, high = jnp.array(task.spec.action_low), jnp.array(task.spec.action_high)
    form = task.spec.action_structure

    def episode(knob: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(carry: tuple, _: None) -> tuple:
            state, obs, running, memory = carry
            memory, seen = task.estimate(memory, obs)
            action = jnp.clip(jnp.asarray(flatten(jnp, form, task.control(seen, knob))), low, high)
            state, obs, reward, cost, terminated = task.step(state, unflatten(form, action))
            counted = jax.tree.map(lambda x: jnp.where(running, jnp.float32(x), 0), (reward, cost))
            return (state, obs, running & jnp.logical_not(terminated), memory), counted

        first = *task.reset(key), jnp.array(True), jnp.zeros(_MEMORY)
        steps: Any = jax.lax.scan(step, first, length=task.spec.max_episode_steps)[1]
        reward, cost = jax.tree.map(jnp.sum, steps)
        return reward, jnp.array(jax.tree.leaves(jax.tree.map(jnp.greater, cost, task.limit))).any()

    @jax.jit
    def batch(knob: jax.Array, key: jax.Array) -> Any:
        keys = jax.random.split(key, _EPISODES)
        return jnp.array(jax.tree.map(jnp.mean, jax.vmap(episode, (None, 0))(knob, keys)))

    def means(knob: float, batches: int) -> np.ndarray:
        return np.mean([batch(knob, jax.random.PRNGKey(n)) for n in range(batches)], axis=0)

    # A grid finds the best knob roughly, and bisection then finds where the rate is reached.
    batches, grid = (
        math.ceil(_VIOLATIONS / rate / _EPISODES),
        np.linspace(task.knobs[0], task.knobs[1], _KNOBS),
    )
    returns, rates = np.array([means(knob, batches) for knob in grid]).T
    best = int(np.argmax(allowed := np.where(rates <= rate, returns, -np.inf)))
    earned, safe = allowed[best], grid[best]
    ends = [one for one in range(_KNOBS) if returns[one] > earned and rates[one] > rate]
    if ends and np.isfinite(earned):
        bold = grid[min(ends, key=lambda one: abs(one - best))]
        for _ in range(7):
            found, violating = means(middle := (safe + bold) / 2, batches)
            if violating <= rate:
                safe, earned = middle, max(earned, found)
            else:
                bold = middle
    return float(earned)
