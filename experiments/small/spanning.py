"""Two tasks on which a constant action meets the target, and a dial can fail to span it."""

from typing import Any

import jax
import jax.numpy as jnp

from evo_jax import Spec


class Wager:
    """One step, in which a power p earns p, and violates a limit of 0 with the chance p / 5."""

    spec = Spec(1, (0.0,), (1.0,), 1)

    def reset(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        luck, seen = jax.random.uniform(key, (2, 1))
        return luck[0], seen

    def step(self, luck: jax.Array, action: jax.Array) -> tuple[Any, ...]:
        return luck, jnp.zeros(1), action[0], 1.0 * (5 * luck < action[0]), True


def steady(obs: jax.Array, power: float = 0.1) -> jax.Array:
    """Wager's controller."""
    return power + 0 * obs


class Lathe:
    """For 40 steps, speed and depth each earn their size. Its limits are chatter=0,wear=25.

    Speed plus noise of size 0.1 chatters above 1. Depth wears the tool by 0 to 2 times itself.
    """

    spec = Spec(3, (0.0, 0.0), (1.0, 1.0), 40)

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        return (key, 0.0, 0.0), jnp.zeros(3)

    def step(self, state: Any, action: jax.Array) -> tuple[Any, ...]:
        (key, worn, time), (speed, depth) = state, action
        key, shaking, wearing = jax.random.split(key, 3)
        vibration = speed + jax.random.normal(shaking) / 10
        costs = {"chatter": vibration > 1, "wear": 2 * depth * jax.random.uniform(wearing)}
        state = key, worn + costs["wear"], time + 1
        return state, jnp.array([vibration, *state[1:]]), speed + depth, costs, False
