"""Tasks with discrete actions. Dispatch was first trained on after the defaults were settled."""

from typing import Any

import jax
import jax.numpy as jnp
from gymnasium import spaces
from jax import random

from evo_jax import Spec
from experiments.small.base import Task


class Service(Task):
    """A machine runs slowly or fast, and can be repaired while a crew is in. It must not break."""

    spec, limit, knobs = Spec.with_actions(2, spaces.Discrete(3), 40), 0, (0.3, 0.8)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, maxval=0.3), 0.0

    def action_masks(self, carry: Any) -> jax.Array:
        return jnp.array([True, True, carry[1][1] > 0])

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        wear_key, crew_key = random.split(key)
        worn = state[0] + jnp.where(action == 1, 0.08, 0.01) * self.exponential(wear_key)
        wear, crew = jnp.where(action == 2, 0.0, worn), random.bernoulli(crew_key, 0.3)
        return (wear, crew * 1.0), jnp.array([0.4, 1.0, -0.5])[action], wear > 1, wear > 1

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return jnp.where((obs[1] > 0) & (obs[0] > 0.3), 2, obs[0] < knob)


class Basin(Task):
    """A small turbine earns with the level, and a costly pump is on or off. It must not spill."""

    actions = spaces.Dict(pump=spaces.Discrete(2), turbine=spaces.Box(0.0, 1.0, (1,)))
    spec, limit, knobs = Spec.with_actions(1, actions, 40), 0, (0.4, 0.8)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=0.3, maxval=0.5)

    def move(self, key: jax.Array, level: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        flow = jnp.minimum(0.07 * action["turbine"][0], level)
        left = jnp.maximum(level - flow - 0.15 * action["pump"], 0)
        after = left + 0.05 * self.exponential(key)
        return after, 20 * flow * level - 0.3 * action["pump"], after > 1, after > 1

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        return {"pump": obs[0] > knob + 0.15, "turbine": (obs - knob + 0.05) / 0.07}


class Dispatch(Task):
    """Three generators, each on or off, cover a wandering load. One that is hot must rest.

    The load may exceed their output in two steps of an episode.
    """

    spec, limit, knobs = Spec.with_actions(4, spaces.MultiBinary(3), 48), 2, (0.0, 1.0)

    def start(self, key: jax.Array) -> Any:
        return random.uniform(key, minval=0.5, maxval=1.2), jnp.zeros(3)

    def action_masks(self, carry: Any) -> jax.Array:
        return jnp.stack([jnp.ones(3, bool), carry[1][1] < 6], axis=1)

    def move(self, key: jax.Array, state: Any, action: Any) -> tuple[Any, Any, Any, Any]:
        load = state[0] + 0.3 * (0.9 - state[0]) + 0.15 * self.normal(key)
        heat = jnp.where(action > 0, state[1] + 1, 0.0)
        return (load, heat), 1 - 0.3 * action.sum(), load > action.sum(), False

    def control(self, obs: jax.Array, knob: jax.Array) -> Any:
        coolness = jnp.argsort(jnp.argsort(obs[1:]))
        return (coolness < 0.7 * obs[0] + 0.27 + knob - 0.2) & (obs[1:] < 6)
