"""What playing an episode asks of a controller, and three simple ones. Imports no JAX."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from evo_jax.envs.actions import draw, resting
from evo_jax.envs.findings import Findings


class StepInputs(NamedTuple):
    """What a controller may use beside the observation."""

    last_cost: Any  # Of the step before. With named costs, the rise in the largest share used.
    given_cost: Any  # The same as the environment gave it: a number, or a dictionary by name.
    noise: Any  # Standard normal, [noise size].
    mask: Any = None  # What the environment's `action_masks()` says, if it has that method.
    space: Any = None  # The action space, in a plain loop.
    proposal: Any = None  # For a correction: the action of the controller that it corrects.


class LiveController(Protocol):
    """Chooses the actions of one episode at a time. What it remembers of it is its carry."""

    @property
    def noise_size(self) -> int:
        """How many random numbers it takes in each step."""

    def start(self, seed: int) -> Any:
        """The first carry of an episode. Any other randomness should follow from `seed`."""

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        """The next carry and the action. `obs` and the action are as the environment has them."""


class Controller(Protocol):
    """A controller of any kind, in a form that can be sent to another process."""

    def instance(self) -> LiveController:
        """One for a plain loop. If the user gave an object, it is that very object."""


class Candidate(NamedTuple):
    """A controller to be judged, in each of its ways of acting, with what identifies it."""

    name: str
    sha256: str  # Of a policy or a file. It is empty for Python, whose files show only as it runs.
    mean_action: Controller
    sampling: Controller | None = None  # For a policy that can also act with noise.
    python: Any = None  # The `PythonController` that it is or corrects, if there is one.
    arguments: dict[str, Any] = {}
    opened: dict[str, Any] = {}  # The identity of any ONNX or C files that it consists of.
    findings: Findings = Findings()

    @property
    def is_traced(self) -> bool:
        """Whether JAX can trace it, and so play many episodes at once."""
        return getattr(self.mean_action, "is_traced", False)


def python_in(controller: Controller) -> Any:
    """The user's `PythonController` that `controller` is or holds, or None."""
    return getattr(controller, "python", None)


class GiveUp(Exception):
    """Raised by one of our own controllers to leave an episode that might never end."""


@dataclasses.dataclass(frozen=True)
class Wandering:
    """Random actions for at most `steps` steps. In each episode they lean one way throughout."""

    steps: int
    noise_size = 0

    def instance(self) -> "Wandering":
        return self

    def start(self, seed: int) -> tuple[np.random.Generator, float, int]:
        return np.random.default_rng(seed), seed % 3 - 1.0, 0

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        rng, push, step = carry
        if step == self.steps:
            raise GiveUp
        return (rng, push, step + 1), draw(cue.space, rng, cue.mask, push)


@dataclasses.dataclass(frozen=True)
class Resting:
    """For at most `steps` steps, the `middle` action or else the one that is nearest to zero."""

    middle: bool
    steps: int
    noise_size = 0

    def instance(self) -> "Resting":
        return self

    def start(self, seed: int) -> tuple[int, Any]:
        return 0, None

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        step, action = carry
        if step == self.steps:
            raise GiveUp
        if action is None or cue.mask is not None:
            action = resting(cue.space, self.middle, cue.mask)
        return (step + 1, action), action


@dataclasses.dataclass(frozen=True)
class Holding:
    """A controller whose action is held for `repeat` steps, as in training."""

    inner: Any  # A `Controller`, or in an instance a live one.
    repeat: int

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size

    @property
    def python(self) -> Any:
        return python_in(self.inner)

    def instance(self) -> "Holding":
        return Holding(self.inner.instance(), self.repeat)

    def start(self, seed: int) -> tuple[Any, int, Any]:
        return self.inner.start(seed), 0, None

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        inner, step, held = carry
        inner, action = self.inner.act(inner, obs, cue)
        held = held if step % self.repeat else action
        return (inner, step + 1, held), held
