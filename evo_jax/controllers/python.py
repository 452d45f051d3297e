"""A user's Python function, class or model as a `Controller`. Imports no JAX."""

import contextlib
import copy
import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.contents import reachable
from evo_jax.controllers.controller import Cue
from evo_jax.envs.user.generators import among, seed_own_generators
from evo_jax.errors import InputError
from evo_jax.importing import find


def _keywords(function: Callable) -> set[str]:
    """The names of a function's parameters, if Python knows them."""
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set()


@dataclasses.dataclass(frozen=True)
class PythonController:
    """What the user gave, from which instances are made.

    Attributes:
        given: a class, a function, an object, or the `module:name` of one.
        options: keywords for a class's constructor, and otherwise for each call.
    """

    given: Any
    options: dict[str, Any]

    def instance(self) -> "Instance":
        given = find(self.given, "--controller") if isinstance(self.given, str) else self.given
        if isinstance(given, type):
            return Instance(given(**self.options), {})
        # The user's own object is left as it is, unless it cannot be copied.
        with contextlib.suppress(Exception):
            given = copy.deepcopy(given)
        return Instance(given, self.options)


class Instance:
    """One live controller: a callable, or a model with Stable-Baselines3's `predict`."""

    noise_size = 0

    def __init__(self, live: Any, options: dict[str, Any]) -> None:
        self.live, self._options = live, options
        self.predicts = callable(getattr(live, "predict", None))
        self._call = live.predict if self.predicts else live
        if not callable(self._call):
            raise InputError(
                f"a {type(live).__name__} is no controller. Give a function from observation to "
                "action, a class whose instances can be called so, or a model with `predict`."
            )
        self._takes = _keywords(self._call)
        self._is_plain = not (self.predicts or self._takes & {"last_cost", "mask", "action_masks"})
        self.needs_cost = "last_cost" in self._takes
        self.reset = getattr(getattr(live, "__self__", live), "reset", None)
        self.generators = among(reachable(live))
        try:
            if self._takes:  # Some native functions have no signature.
                inspect.signature(self._call).bind_partial(None, **options)
        except TypeError as error:
            raise InputError(
                "the controller cannot be called with an observation and the "
                f"--controller_kwargs {list(options)}: {error}"
            ) from None

    def start(self, seed: int) -> Any:
        seed_own_generators(self.generators, seed)
        if self.predicts and (torch := sys.modules.get("torch")):
            torch.default_generator.manual_seed(seed)
        if callable(self.reset):
            self.reset()
        return None, True  # A recurrent model's state, and whether the episode has just begun.

    def act(self, carry: Any, obs: Any, cue: Cue) -> tuple[Any, Any]:
        if self._is_plain:
            return carry, self._call(obs, **self._options)
        offered = {"last_cost": cue.given_cost}
        if cue.mask is not None:
            offered |= {"mask": cue.mask, "action_masks": cue.mask}
        if self.predicts:
            offered |= {
                "deterministic": True,
                "state": carry[0],
                "episode_start": np.array([carry[1]]),
            }
        keywords = {name: value for name, value in offered.items() if name in self._takes}
        action = self._call(obs, **keywords | self._options)
        if self.predicts and isinstance(action, tuple) and len(action) == 2:
            return (action[1], False), action[0]
        return (None, False), action
