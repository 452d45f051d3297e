"""A controller's knobs as a point in the unit cube, and the controller at any such point."""

import contextlib
import dataclasses
import inspect
import math
import numbers
from typing import Any

import jax
import numpy as np

from evo_jax.controllers.loading import python_candidate
from evo_jax.controllers.python import PythonController
from evo_jax.controllers.traced import Function
from evo_jax.envs.controller import Controller, StepInputs
from evo_jax.envs.source import Source
from evo_jax.errors import InputError, unknown
from evo_jax.importing import find
from evo_jax.precision import in_float32

_DIGITS = 5  # Of its range, to which a real knob is rounded so that it can be written down.
_END = 0.03  # Of its range.


@dataclasses.dataclass(frozen=True)
class Knob:
    """One argument of a controller, with its range and the value that the user came with."""

    name: str
    low: float
    high: float
    whole: bool
    start: float
    own: Any  # The value that it had, which may be no number, or `Parameter.empty` if it had none.

    @property
    def is_logarithmic(self) -> bool:
        """Whether its range spans a factor of ten, so that ratios matter and not differences."""
        return self.low * self.high > 0 and not 0.1 < self.high / self.low < 10

    def _scaled(self, value: float) -> float:
        return float(np.log(abs(value))) if self.is_logarithmic else value

    @property
    def _ends(self) -> tuple[float, float]:
        """Its range on the search's scale. The whole numbers at the ends get a whole part too."""
        return self._scaled(self.low - self.whole / 2), self._scaled(self.high + self.whole / 2)

    def value(self, share: float) -> float:
        """The value at this `share` of the range."""
        value, size = float(np.interp(share, (0, 1), self._ends)), self.high - self.low
        if self.is_logarithmic:
            value = math.copysign(size := math.exp(value), self.low)
        rounded = round(value, None if self.whole else _DIGITS - math.ceil(math.log10(size)))
        return (int if self.whole else float)(min(max(rounded, self.low), self.high))

    def share(self, value: float) -> float:
        """Where in the range `value` lies, from 0 to 1."""
        first, last = self._ends
        return (self._scaled(min(max(value, self.low), self.high)) - first) / (last - first)

    def is_at_an_end(self, value: float) -> bool:
        """Whether a wider range might have given a better value."""
        return value in (self.low, self.high) or not _END < self.share(value) < 1 - _END


def _parameters(found: Any) -> tuple[dict[str, inspect.Parameter], bool]:
    """The keywords that a controller takes, and whether it takes any other too."""
    call = found if isinstance(found, type) else getattr(found, "predict", found)
    try:
        listed = list(inspect.signature(call).parameters.values())
    except (TypeError, ValueError):
        return {}, True
    named = [one for one in listed if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    named = named if isinstance(found, type) else named[1:]  # A call's first is the observation.
    return {one.name: one for one in named}, any(one.kind == one.VAR_KEYWORD for one in listed)


def knobs_of(given: Any, options: dict[str, Any], ranges: dict[str, list]) -> list[Knob]:
    """The knobs with these `ranges`, of the controller `given` with these `options`.

    A knob is whole if both ends of its range are, unless its value or its type is a float.
    """
    parameters, takes_any = _parameters(
        find(given, "--controller") if isinstance(given, str) else given
    )
    knobs = []
    for name, (low, high) in ranges.items():
        if name not in parameters and not takes_any:
            if not parameters:
                raise InputError(
                    f"the controller has no knob {name!r}, nor any other. Knobs are the arguments "
                    "of a class's constructor, or a function's after the observation."
                )
            raise unknown("knob", name, parameters)
        parameter = parameters.get(name)
        start = own = options.get(name, getattr(parameter, "default", None))
        is_real = getattr(parameter, "annotation", None) in (float, "float") or any(
            isinstance(x, float | np.floating)
            for x in (low, high, start, getattr(parameter, "default", 0))
        )
        if not isinstance(start, numbers.Real):
            start = (low + high) / 2 if is_real else (low + high) // 2
        knobs.append(Knob(name, low, high, not is_real, np.asarray(start).item(), own))
    return knobs


class Family:
    """The controller `given` with these `options`, for any values of its `knobs`.

    If JAX can trace it with the knobs as arrays, one compiled program plays all of them.
    """

    def __init__(
        self, given: Any, options: dict[str, Any], knobs: list[Knob], source: Source, timeout: float
    ) -> None:
        self.knobs, self._given, self._options = knobs, given, options
        self._source, self._timeout = source, timeout
        # The user's own controller gets a value from us only where it could not run without.
        self.needed = {one.name: one.start for one in knobs if one.own is inspect.Parameter.empty}
        self.original = self.candidate(self.needed)
        self._traced = self._with_traced_knobs()

    @property
    def described(self) -> str:
        """The knobs, and how each is searched."""
        kinds = {True: "integers only", False: "real"}
        return ", ".join(
            f"{one.name} ({kinds[one.whole]}{', on a log scale' * one.is_logarithmic})"
            for one in self.knobs
        )

    def values(self, point: np.ndarray | None) -> dict[str, float]:
        """The knobs' values at a `point` of the unit cube. None leaves them as they were."""
        if point is None:
            return self.needed
        return {knob.name: knob.value(x) for knob, x in zip(self.knobs, point, strict=True)}

    def candidate(self, values: dict[str, float]) -> Any:
        """The controller with these `values`, as `verify` would play it."""
        return python_candidate(self._given, self._options | values, self._source, self._timeout)

    @property
    def is_traced(self) -> bool:
        """Whether the search runs on the device."""
        return self._traced is not None

    def controller(self, values: dict[str, float]) -> Controller:
        """The controller with these `values`, for the search."""
        if values is self.needed:  # The user's own values may be no numbers.
            return self.original.mean_action
        if self._traced:
            return self._traced.replace(knobs=jax.tree.map(jax.numpy.asarray, values))
        return PythonController(self.original.python.given, self._options | values)

    def _with_traced_knobs(self) -> Function | None:
        if not isinstance(self.original.mean_action, Function):
            return None
        spec, rules = self._source.spec, self._source.rules

        def call(obs: Any, cue: StepInputs, /, **values: Any) -> Any:
            instance = PythonController(
                self.original.python.given, self._options | values
            ).instance()
            return instance.act(None, obs, cue)[1]

        @jax.jit
        @in_float32
        def actions(function: Function) -> jax.Array:
            mask = jax.numpy.ones(spec.input_sizes.mask, bool) if spec.masked else None
            cue = StepInputs(0.0, rules.as_given([0.0] * (len(rules.names) + 1)), None, mask)
            observations = np.random.default_rng(0).normal(size=(64, spec.observation_size))
            return jax.vmap(lambda obs: function.act(None, obs, cue)[1])(observations)

        values = self.values(np.linspace(0.3, 0.7, len(self.knobs)))
        with contextlib.suppress(Exception):
            traced = Function(call, spec, jax.tree.map(jax.numpy.asarray, values))
            if np.allclose(
                actions(traced), actions(self.candidate(values).mean_action), 1e-3, 1e-5, True
            ):
                return traced
        return None
