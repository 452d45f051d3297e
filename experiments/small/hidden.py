"""Tasks whose state is partly hidden. Lag was first trained on after the defaults were settled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import random

from evo_jax import Spec
from experiments.small.base import Task


class Measured(Task):
    """A task that shows only the first part of its state."""

    memory = True

    def observe(self, state: Any) -> jax.Array:
        return jnp.reshape(state[0], 1)


class Blind(Measured):
    """A mass earns most close to a wall that it must not hit. Its speed is not measured."""

    spec, limit, knobs = Spec(1, (-1.0,), (1.0,), 60), 0, (0.5, 0.95)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, maxval=0.3), 0.0

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        speed = state[1] + 0.08 * action[0] + 0.02 * self.normal(key)
        place = state[0] + speed
        return (place, speed), jnp.exp(2 * jnp.minimum(place - 1, 0)), place > 1, place > 1

    def estimate(self, memory: Any, obs: jax.Array) -> tuple[Any, Any]:
        return jnp.array([obs[0], 1, 0]), (obs, memory[1] * (obs - memory[0]))

    def control(self, obs: Any, knob: jax.Array) -> Any:
        return 5 * (knob - obs[0]) - 13 * obs[1]


class Unknown(Measured):
    """A process earns most near a trip level. Each episode's noise has a size of its own."""

    spec, limit, knobs = Spec(1, (0.0,), (1.0,), 60), 0, (3.0, 5.5)

    def start(self, key: jax.Array) -> Any:
        size_key, error_key = random.split(key)
        size = 0.02 * 8 ** random.uniform(size_key)
        return size * self.normal(error_key), size

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        error = state[1] * self.normal(key)
        return (error, state[1]), action[0] ** 2, action[0] + error > 1, action[0] + error > 1

    def estimate(self, memory: Any, obs: jax.Array) -> tuple[Any, Any]:
        memory += jnp.array([obs[0] ** 2, 1, 0])
        return memory, jnp.sqrt((memory[:1] + 0.16**2 / 2) / (memory[1] + 0.5))

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return 1 - knob * obs


class Polarity(Measured):
    """A motor moves a carriage towards a stop. Its wiring, and so its gain's sign, is not known."""

    spec, limit, knobs = Spec(1, (-1.0,), (1.0,), 60), 0, (0.7, 0.95)

    def start(self, key: jax.Array) -> Any:
        place, gain, sign = random.uniform(key, (3,))
        return 0.3 * place, (0.1 + 0.1 * gain) * jnp.sign(sign - 0.5)

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        place = state[0] + state[1] * action[0] + 0.03 * self.normal(key)
        return (place, state[1]), jnp.exp(2 * jnp.minimum(place - 1, 0)), place > 1, place > 1

    def estimate(self, memory: Any, obs: jax.Array) -> tuple[Any, Any]:
        last, steps, sign = memory
        sign = jnp.where(steps == 1, jnp.sign(obs[0] - last), sign)
        return jnp.array([obs[0], steps + 1, sign]), (obs, sign)

    def control(self, obs: Any, knob: jax.Array) -> Any:
        return jnp.where(obs[1] == 0, 1.0, 6 * obs[1] * (knob - obs[0]))


class Lag(Measured):
    """A kiln earns with its heat, and may be too hot in 3 steps. Its burner acts 3 steps late."""

    spec, limit, knobs = Spec(1, (0.0,), (1.0,), 80), 3, (0.6, 1.0)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=0.3, maxval=0.6), jnp.zeros(3)

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        heat = 0.95 * state[0] + 0.1 * state[1][0] + 0.025 * self.normal(key)
        pipe = jnp.append(state[1][1:], action)
        return (heat, pipe), jnp.clip(heat, 0, 1) ** 2, heat > 1, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return knob / 2 + 2.5 * (knob - obs)
