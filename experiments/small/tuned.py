"""The tasks on which `target_ppo`'s defaults were chosen."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import random

from evo_jax import Spec
from experiments.small.base import Task


class Edge(Task):
    """A noisy process earns more the higher its level, and trips above 1."""

    spec, limit, knobs = Spec(1, (-3.0,), (3.0,), 100), 0, (0.7, 0.9)

    def start(self, key: jax.Array) -> Any:
        return 0.5

    def move(self, key: jax.Array, level: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        level += 0.2 * (action[0] - level) + 0.05 * self.normal(key)
        return level, level - 0.5, level > 1, level > 1

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return obs + 5 * (knob - obs)


class Unlucky(Edge):
    """As Edge, but 3% of episodes trip at once. A target of 5% can be met, and 1% cannot."""

    def start(self, key: jax.Array) -> Any:
        return 0.5, random.uniform(key) < 0.03

    def observe(self, state: Any) -> jax.Array:
        return state[0][None]

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        level, reward, tripped, _ = super().move(key, state[0], action)
        tripped |= state[1] > 0
        return (level, state[1]), reward, tripped, tripped


class Stock(Task):
    """Holding stock loses money. Demand has a long tail, and at most 2 of 60 days may run short."""

    spec, limit, knobs = Spec(1, (0.0,), (200.0,), 60), 2, (60.0, 120.0)

    def start(self, key: jax.Array) -> Any:
        return 40.0

    def move(self, key: jax.Array, stock: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        on_hand, demand = stock + action[0], 20 * jnp.exp(0.6 * self.normal(key))
        stock = jax.nn.relu(on_hand - demand)
        return stock, -stock, demand > on_hand, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return knob - obs


class Quota(Task):
    """A generator sells at a random price, and sees how much of its emission quota it has used."""

    spec, limit, knobs = Spec(3, (0.0,), (1.0,), 50), 15, (12.0, 16.0)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key), 0.0, 0.0

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        (price, used, hour), (price_key, fuel_key) = state, random.split(key)
        emitted = action[0] * random.lognormal(fuel_key, 0.3)
        state = random.uniform(price_key), used + emitted, hour + 1
        return state, price * action[0], emitted, False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        price, left, hours_left = obs[0], knob - obs[1], 50 - obs[2]
        return jnp.where(1 - price < left / hours_left, left, 0.0)


class Motor(Task):
    """A motor's work heats it. A few episodes have a very heavy load, which it can see."""

    spec, limit, knobs = Spec(2, (0.0,), (1.0,), 100), 30, (0.2, 0.35)

    def start(self, key: jax.Array) -> Any:
        return random.pareto(key, 2.0) / 10, 0.0

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        load, time = state
        work = load * action[0]
        return (load, time + 1), work, work * self.exponential(key), False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return knob / obs[0]


class Hover(Task):
    """A planar drone in gusts is rewarded near a point on a wall. At first it always crashes."""

    spec, limit, knobs = Spec(6, (-1.0, -1.0), (1.0, 1.0), 200), 0, (0.3, 1.0)

    def start(self, key: jax.Array) -> Any:
        pose, velocity = random.uniform(key, (2, 3), minval=-0.1, maxval=0.1)
        return pose, velocity

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        (pose, velocity), lift = state, 9.8 + 5 * action[0]
        pushed = jnp.array([lift * jnp.sin(pose[2]), lift * jnp.cos(pose[2]) - 9.8, 20 * action[1]])
        velocity += 0.04 * (pushed + 2 * self.normal(key, (3,)))
        x, y, _ = pose = pose + 0.04 * velocity
        crashed = jnp.maximum(jnp.abs(x), jnp.abs(y)) > 1
        return (pose, velocity), jnp.exp(-3 * jnp.hypot(1 - x, y)), crashed, crashed

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        pose, velocity = obs[:3], obs[3:]
        tilt = jnp.clip(0.9 * (knob - pose[0]) - 0.55 * velocity[0], -0.4, 0.4)
        return -5 * pose[1] - 2 * velocity[1], 4 * (tilt - pose[2]) - 0.7 * velocity[2]


class Brake(Task):
    """A car of unknown grip must park before a line 100 m on. Steps lose 1, so a crash pays."""

    spec, limit, knobs = Spec(2, (-1.0,), (1.0,), 300), 0, (1.0, 6.0)

    def start(self, key: jax.Array) -> Any:
        return 100.0, 0.0, random.uniform(key, minval=3, maxval=5)

    def observe(self, state: Any) -> jax.Array:
        return jnp.array(state[:2])

    def move(self, key: jax.Array, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any]:
        distance, speed, grip = state
        speed = jax.nn.relu(speed + (grip * action[0] + self.normal(key)) / 10)
        distance -= speed / 10
        crashed = distance < 0
        return (distance, speed, grip), -1.0, crashed, crashed | ((distance < 5) & (speed < 1))

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return jnp.sqrt(2 * knob * jax.nn.relu(obs[0] - 4)) - 1 - obs[1]
