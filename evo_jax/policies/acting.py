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
    """Return the action and the next `memory`.

    `memory` is the budget that would remain if this step had no cost, minus the initial budget.
    With that offset, it is 0 at the start of an episode.
    """
    remaining = None
    if (budget := policy.budget) is not None:
        remaining = budget.spend((budget.start + memory) * budget.gamma, last_cost)
        memory = remaining / budget.gamma - budget.start
    return policy.to_task(policy.distribution(obs, remaining).sample(noise), obs), memory


class Actor:
    """A trained policy that maps observations to actions in the task's units and range.

    If the environment's observations or actions are nested, such as dictionaries, it takes and
    returns the same structure. It also accepts flat observations.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = jax.tree.map(jnp.asarray, policy)

    @property
    def tracks_budget(self) -> bool:
        """Whether calls take `last_cost` and `memory`, and return (action, next_memory)."""
        return self._policy.budget is not None

    def _flat(self, obs: Any) -> Any:
        """Return `obs` as an array [..., observation size], flattening it if it is nested."""
        spec = self._policy.spec
        try:
            structure = spec.observation_structure
            is_array = hasattr(obs, "shape") and structure and structure[0].path
            return flatten(np, structure, obs) if structure and not is_array else obs
        except (KeyError, IndexError, TypeError, ValueError) as error:
            if not isinstance(obs, dict | tuple) and np.shape(obs)[-1:] == (spec.observation_size,):
                return obs
            raise InputError(f"obs is not as the environment gives it: {error!r}") from None

    def __call__(
        self, obs: Any, noise: Any = None, last_cost: Any = None, memory: Any = None
    ) -> Any:
        """Choose actions for one observation or a batch of them.

        Args:
            obs: The observations, [..., observation size] or nested as the environment gives them.
            noise: Standard normal noise [..., action size], to sample actions. Default: act by the
                mean of the policy's Gaussian.
            last_cost: If `tracks_budget`, the previous step's cost, [...].
            memory: If `tracks_budget`, the memory that the previous call returned, [..., 1]. At the
                start of an episode, leave this and `last_cost` out, or pass zeros.

        Returns:
            The actions [..., action size], or (actions, next memory) if `tracks_budget`.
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
