"""A trained policy as a plain function, with the same inputs and outputs as its ONNX export."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.errors import InputError
from evo_jax.precision import in_float32


@jax.jit
@in_float32
def _act(
    policy: Policy, obs: jax.Array, noise: jax.Array, last_cost: jax.Array, memory: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`memory` holds the budget as a step of no cost would leave it, less a full one: so, 0."""
    remaining = None
    if (budget := policy.budget) is not None:
        remaining = budget.spend((budget.start + memory) * budget.gamma, last_cost)
        memory = remaining / budget.gamma - budget.start
    return policy.to_task(policy.distribution(obs, remaining).sample(noise), obs), memory


class Actor:
    """Maps observations [..., obs] to actions [..., act] in the task's own units and range."""

    def __init__(self, policy: Policy) -> None:
        self._policy = jax.tree.map(jnp.asarray, policy)

    @property
    def tracks_budget(self) -> bool:
        """Whether calls take `last_cost` and `memory`, and return (action, next_memory)."""
        return self._policy.budget is not None

    def __call__(
        self, obs: Any, noise: Any = None, last_cost: Any = None, memory: Any = None
    ) -> Any:
        """Act: with standard normal `noise` [..., act] as in training, or without it by the mean.

        `last_cost` [...] and `memory` [..., 1] are zeros, or left out, at an episode's start.
        """
        spec, obs = self._policy.spec, jnp.asarray(obs, float)
        batch = obs.shape[:-1]
        shapes = {
            "obs": (obs, (*batch, spec.observation_size)),
            "noise": (noise, (*batch, spec.action_size)),
            "last_cost": (last_cost, batch),
            "memory": (memory, (*batch, 1)),
        }
        inputs = []
        for name, (value, shape) in shapes.items():
            inputs.append(np.zeros(shape) if value is None else jnp.asarray(value, float))
            if inputs[-1].shape != shape:
                raise InputError(f"{name} must have shape {shape}, but has {inputs[-1].shape}")
        action, memory = _act(self._policy, *inputs)
        return (action, memory) if self.tracks_budget else action
