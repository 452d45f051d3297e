"""More small tasks. All but Dam played no part in choosing `target_ppo`'s defaults."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import random

from evo_jax import Spec
from experiments.small.base import Task


class Dam(Task):
    """A dam's head earns power, and floods can top it. Its units are millions of cubic metres."""

    spec, limit, knobs = Spec(1, (0.0,), (3e6,), 120), 0, (2e6, 9e6)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=3e6, maxval=5e6)

    def move(self, key: jax.Array, water: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        released = jnp.minimum(action[0], water)
        after = water - released + 4e5 * self.exponential(key)
        return after, 1e-9 * released * water, after > 1e7, after > 1e7

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return obs - knob


class Follow(Task):
    """A truck saves fuel close behind another, whose speed wanders. It may tailgate 5 steps."""

    spec, limit, knobs = Spec(2, (-3.0,), (2.0,), 200), 5, (5.0, 9.0)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=10, maxval=15), 0.0

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        gap, opening = state
        opening += 0.2 * (2 * self.normal(key) - action[0])
        gap += 0.2 * opening
        return (gap, opening), jnp.exp(-jnp.maximum(gap, 5) / 10), gap < 5, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return 2 * (obs[0] - knob) + 4 * obs[1]


class Wear(Task):
    """A tool cuts parts of varying hardness, and its wear grows with the square of its speed."""

    spec, limit, knobs = Spec(1, (0.0,), (2.0,), 80), 0.02, (0.2, 0.6)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=0.5, maxval=2.0)

    def move(self, key: jax.Array, hardness: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        next_key, wear_key = random.split(key)
        wear = 1e-3 * hardness * action[0] ** 2 * self.exponential(wear_key)
        return self.start(next_key), action[0], wear, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return knob / obs


class TwoPumps(Task):
    """Two pumps earn their flow. One is limited by its heat in joules, and the other by its leaks.

    The costs are Gaussian, so steady flows are best, and the best return has a closed form. `spare`
    adds limits that never bind.
    """

    spec, knobs = Spec(1, (0.0, 0.0), (1.0, 1.0), 50), (0.9, 1.0)
    limit = {"heat": 20_000, "leak": 0.03}

    def __init__(self, spare: int = 0) -> None:
        self._spare = spare

    def start(self, key: jax.Array) -> Any:
        return 0.0

    def move(self, key: jax.Array, time: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        heat, leak = jnp.array([1000, 0.001]) * action * (1 + 0.2 * self.normal(key, (2,)))
        spare = {f"spare{index}": action[index % 2] for index in range(self._spare)}
        return time + 1, action.sum(), {"heat": heat, "leak": leak, **spare}, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return 0.4 * knob, 0.6 * knob
