"""A user's Python function, class or model as a `Controller`. Imports no JAX.

Only what can be called in one way is taken. For anything else the user says which way is meant.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from evo_jax.envs.controller import StepInputs
from evo_jax.envs.user.checks import layers
from evo_jax.envs.user.generators import among, own_generators, seed_own_generators
from evo_jax.errors import InputError
from evo_jax.importing import Named, is_object, resolved

MASK_NAMES = ("mask", "action_mask", "action_masks")
_WRAP = """

    class Controller:
        def reset(self):
            ...  # Clear any state of the last episode.

        def __call__(self, obs):
            return ...  # The action, from your own object.
"""
_NORMALISE = """

    model = PPO.load("model.zip")
    statistics = VecNormalize.load("statistics.pkl", DummyVecEnv([make_env]))

    def controller(obs):
        return model.predict(statistics.normalize_obs(obs), deterministic=True)[0]
"""


def _signature(function: Callable) -> inspect.Signature | None:
    """Some native functions have none."""
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _owner(controller: Any) -> Any:
    """The object whose method `controller` is, or else the controller itself."""
    inner = controller.func if isinstance(controller, functools.partial) else controller
    return inner.__self__ if inspect.ismethod(inner) else inner


def _check_model(model: Any) -> None:
    """Refuse an object whose `predict` may not be all of the controller, or not the controller."""
    signature, doubt = _signature(model.predict), None
    takes = signature.parameters if signature else {}
    methods = [k for k, _ in inspect.getmembers(type(model), callable) if not k.startswith("_")]
    if callable(model):
        doubt = "can be called, and also has `predict`"
    elif "state" not in takes and any(one.kind == one.VAR_KEYWORD for one in takes.values()):
        doubt = "has a `predict` that does not say whether it takes a recurrent `state`"
    elif "deterministic" not in takes and (others := set(methods) - {"predict", "reset"}):
        doubt = f"has `predict`, and also `{min(others)}`"
    if doubt:
        raise InputError(
            f"the controller {type(model).__name__} {doubt}, so it could be run in two ways. Say "
            f"which you mean, and give this class as the controller:{_WRAP}"
        )
    if getattr(model, "_last_original_obs", None) is not None:
        raise InputError(
            "this model was trained behind VecNormalize, whose statistics it does not hold. Apply "
            f"them as you will in use, and give this function as the controller:{_NORMALISE}"
        )


def _check_call(function: Callable, problem: str, *arguments: Any, **keywords: Any) -> None:
    try:
        if signature := _signature(function):
            signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{problem}: {error}. A controller has this form:{_WRAP}") from None


@dataclasses.dataclass(frozen=True)
class PythonController:
    """What the user gave, from which instances are made.

    Attributes:
        given: a class, a function or an object, either `Named` or as it is.
        options: keywords for a class's constructor, and otherwise for each call.
    """

    given: Any
    options: dict[str, Any]

    @property
    def python(self) -> "PythonController":
        return self

    @property
    def name(self) -> str | None:
        """Its `module:name`. A live controller has none."""
        return self.given.reference if isinstance(self.given, Named) else None

    @property
    def is_object(self) -> bool:
        """Whether all of its instances in a process are one object."""
        return is_object(resolved(self.given))

    @contextlib.contextmanager
    def left_as_it_was(self, env: Any = None) -> Iterator[None]:
        """Within this, the user's object works on a copy of its attributes, and keeps its own.

        What it holds of the environment `env` stays the same.
        """
        owner, own = _owner(resolved(self.given)), None
        held = (part for layer in layers(env) for part in (layer, *vars(layer).values()))
        with contextlib.suppress(Exception):  # An object that cannot be copied is used as it is.
            if is_object(owner):
                copied = copy.deepcopy(vars(owner), {id(one): one for one in (owner, *held)})
                own = dict(vars(owner))
                vars(owner).update(copied)
        try:
            yield
        finally:
            if own is not None:
                vars(owner).clear()
                vars(owner).update(own)

    def instance(self) -> "Instance":
        found = resolved(self.given)
        if isinstance(found, type):
            return Instance(found(**self.options), {})
        return Instance(found, self.options)


class Instance:
    """One live controller: a callable, or a model with Stable-Baselines3's `predict`."""

    noise_size = 0

    def __init__(self, live: Any, options: dict[str, Any]) -> None:
        self.live, self._options = live, options
        self.predicts = callable(getattr(live, "predict", None))
        if self.predicts:
            _check_model(live)
        elif not callable(live):
            raise InputError(
                f"a {type(live).__name__} is no controller. Give a function from observation to "
                f"action, a model with `predict`, or a class of this form:{_WRAP}"
            )
        self._call = live.predict if self.predicts else live
        offered = {"last_cost", *MASK_NAMES}
        offered |= {"deterministic", "state", "episode_start"} if self.predicts else set()
        # The first parameter is the observation, whatever it is called.
        self._takes = offered.intersection([*getattr(_signature(self._call), "parameters", ())][1:])
        self.needs_cost = "last_cost" in self._takes
        self.reset = getattr(_owner(live), "reset", None)
        module_values = getattr(_owner(live), "__globals__", {}).values()
        self.generators = own_generators(_owner(live)) + among(module_values)
        problem = f"the controller cannot be called with an observation and {list(options)}"
        _check_call(self._call, problem, None, **dict.fromkeys(self._takes) | options)
        if callable(self.reset):
            _check_call(self.reset, "the controller's reset cannot be called without arguments")

    def start(self, seed: int) -> Any:
        seed_own_generators(self.generators, seed)
        if torch := sys.modules.get("torch"):
            torch.default_generator.manual_seed(seed)
        if callable(self.reset):
            self.reset()
        return None, True  # A recurrent model's state, and whether the episode has just begun.

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        if not (self._takes or self.predicts):
            return carry, self._call(obs, **self._options)
        offered = {"last_cost": cue.given_cost}
        if cue.mask is not None:
            offered |= dict.fromkeys(MASK_NAMES, cue.mask)
        if self.predicts:
            starts = np.array([carry[1]])
            offered |= {"deterministic": True, "state": carry[0], "episode_start": starts}
        keywords = {name: value for name, value in offered.items() if name in self._takes}
        action = self._call(obs, **keywords | self._options)
        if not (self.predicts and isinstance(action, tuple) and len(action) == 2):
            return (None, False), action
        if action[1] is not None and "state" not in self._takes:
            raise TypeError("its predict returned a state, but has no argument `state` to take it")
        return (action[1], False), action[0]
