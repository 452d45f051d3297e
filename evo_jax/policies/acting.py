"""A trained policy as a plain function, with the same inputs and outputs as its ONNX export."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.envs.structure import flatten, unflatten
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
    """Maps observations [..., obs] to actions [..., act] in the task's own units and range.

    Where the environment nests either, so does this. Flat observations are taken too.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = jax.tree.map(jnp.asarray, policy)

    @property
    def tracks_budget(self) -> bool:
        """Whether calls take `last_cost` and `memory`, and return (action, next_memory)."""
        return self._policy.budget is not None

    def _flat(self, obs: Any) -> Any:
        spec = self._policy.spec
        try:
            form = spec.observation_structure
            is_array = hasattr(obs, "shape") and form and form[0].path
            return flatten(np, form, obs) if form and not is_array else obs
        except (KeyError, IndexError, TypeError, ValueError) as error:
            if not isinstance(obs, dict | tuple) and np.shape(obs)[-1:] == (spec.observation_size,):
                return obs
            raise InputError(f"obs is not as the environment gives it: {error!r}") from None

    def __call__(
        self, obs: Any, noise: Any = None, last_cost: Any = None, memory: Any = None
    ) -> Any:
        """Act: with standard normal `noise` [..., act] as in training, or without it by the mean.

        `last_cost` [...] and `memory` [..., 1] are zeros, or left out, at an episode's start.
        """
        spec, obs = self._policy.spec, jnp.asarray(self._flat(obs), float)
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
        if spec.action_structure:
            action = unflatten(spec.action_structure, np.asarray(action))
        return (action, memory) if self.tracks_budget else action
