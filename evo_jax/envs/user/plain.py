"""One copy of a user's Gymnasium environment, with its own observations and actions. No JAX."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from evo_jax.envs.bounds import Bounds
from evo_jax.envs.live import Outcome
from evo_jax.envs.user.checks import cost_values, layers
from evo_jax.envs.user.generators import own_generators, seed_generators
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.vector.first_copy import FirstCopy
from evo_jax.envs.vector.stepping import is_vector
from evo_jax.errors import InputError
from evo_jax.logs import log


def unpacked(result: Any, needs_cost: bool) -> Outcome:
    """A step's result, from Gymnasium's five values or Safety Gymnasium's six, unconverted."""
    if len(result) == 6:
        return Outcome._make(result)
    if len(result) != 5:
        raise InputError(
            f"the environment's step returned {len(result)} values. Return Gymnasium's five, with "
            "info['cost'], or Safety Gymnasium's six."
        )
    obs, reward, terminated, truncated, info = result
    # Gymnasium 0.29's AutoResetWrapper moves the last step's info. The wrapper is reported apart.
    info = info if "cost" in info else info.get("final_info", info)
    if needs_cost and "cost" not in info:
        raise InputError(
            f"the environment's step reports no cost (its info holds {list(info)}). "
            "Set info['cost'] on every step: wrap it in a gymnasium.Wrapper that does, and give "
            "--env=module:factory for a function that makes the wrapped one. Or give --bounds on "
            "keys of info, and no --cost_limit."
        )
    return Outcome(obs, reward, info.get("cost"), terminated, truncated, info)


def bounded_action_space(env: Any) -> Any:
    """The action space. `ClipAction` declares one without bounds, and clips to the one inside."""
    for layer in layers(env):
        if type(layer).__name__ == "ClipAction" and layer.action_space is env.action_space:
            return layer.env.action_space
    return env.action_space


class PlainCopy:
    """A `LiveCopy` of a Gymnasium environment, whose own costs have these `names`.

    A reset also seeds every generator that the environment is seen to hold, and the global ones.
    So an environment that ignores its seed still plays different, repeatable episodes.
    """

    may_fail = False  # Whether an exception under our own trial actions is no fault of its.

    def __init__(
        self, env: Any, bounds: Bounds, names: tuple[str, ...] = (), is_shared: bool = False
    ) -> None:
        """`is_shared` says that `env` is the user's one object, which is theirs to close."""
        env = FirstCopy(env, bounds.with_cost) if is_vector(env) else env
        self.env, self.bounds, self.names, self.action_space = env, bounds, names, env.action_space
        masks = (getattr(layer, "action_masks", None) for layer in layers(env))
        self._masks = next(filter(callable, masks), None)
        self.enforces_mask, self.is_shared = self._masks is not None, is_shared
        self._resets, self._info = 0, cast(Mapping[str, Any], {})
        self._generators: list[Any] = []

    @classmethod
    def made_by(cls, recipe: Recipe, names: tuple[str, ...] = ()) -> "PlainCopy":
        """The environment that `recipe` gives."""
        return cls(recipe(), recipe.bounds, names, recipe.is_object)

    def reset(self, seed: int, other_seed: int | None = None) -> tuple[Any, Mapping[str, Any]]:
        if self._resets < 2:  # Some generators are made only by the first reset.
            # The later ones come last, so that each keeps the stream of its place.
            self._generators = list(dict.fromkeys(self._generators + own_generators(self.env)))
        self._resets += 1
        seed_generators(self._generators, seed if other_seed is None else other_seed)
        start = self.env.reset(seed=seed)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the environment's reset must return (observation, info)")
        self._info = start[1] or {}
        return start[0], self._info

    def step(self, action: Any) -> Outcome:
        with_cost = self.bounds.with_cost
        obs, reward, cost, terminated, truncated, info = unpacked(self.env.step(action), with_cost)
        if with_cost and (self.names or not isinstance(cost, float)):
            cost = cost_values(np, self.names, cost).astype(float)
            cost = cost if self.names else float(cost)
        self._info = info or {}
        if self.bounds:
            cost = self.bounds.costs(np, self.names, cost, self._info)
        return Outcome(obs, float(reward), cost, bool(terminated), bool(truncated), self._info)

    def mask(self) -> Any:
        return self._masks() if self._masks else self._info.get("action_mask")

    def close(self) -> None:
        if self.is_shared:
            return
        try:
            getattr(self.env, "close", lambda: None)()
        except Exception as error:
            log.warning("The environment's close raised %s: %s", type(error).__name__, error)
