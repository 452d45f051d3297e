"""A vector environment's first copy as an ordinary environment. Imports no JAX.

It is inspected in that form. With no other copy, it is also played and corrected so.
"""

from typing import Any

from evo_jax.envs.actions import resting
from evo_jax.envs.vector.info import of_copy, stacked
from evo_jax.envs.vector.stepping import Vector


class FirstCopy:
    """The other copies take the same action, or an allowed one if there are masks.

    `with_cost` says whether the environment's own cost counts, so that no step may lose it.
    """

    def __init__(self, env: Any, with_cost: bool, max_episode_steps: Any = None) -> None:
        self.vector, self._with_cost = Vector(env), with_cost
        self.env, self.action_space = env, env.single_action_space
        self.observation_space = env.single_observation_space
        self.max_episode_steps = max_episode_steps
        if self.vector.enforces_mask:
            self.action_masks = lambda: self.vector.masks[0]

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        info = self.vector.reset(seed)
        return of_copy(self.vector.obs, 0), info.of(0)

    def step(self, action: Any) -> tuple[Any, ...]:
        vector = self.vector
        others = [action] * (vector.width - 1)
        if vector.masks is not None:
            others = [idle_action(self.action_space, mask) for mask in vector.masks[1:]]
        step = vector.step(stacked([action, *others]))
        obs, reward, terminated, truncated = of_copy(step[:4], 0)
        own = (info := step.info).of(0)
        if self._with_cost and "cost" not in own and info.arrays("cost"):
            raise vector.lacking("cost")
        if not (terminated or truncated):
            vector.restart()
        return obs, reward, terminated, truncated, own

    def close(self) -> None:
        self.vector.env.close()


def idle_action(space: Any, mask: Any) -> Any:
    """An action for a copy whose steps do not count. Once it has ended, its mask may allow none."""
    try:
        return resting(space, False, mask)
    except ValueError:
        return resting(space, False)
