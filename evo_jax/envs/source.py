"""An opened environment, as training and evaluation are given it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.batching.guided import Guided
from evo_jax.envs.batching.host import Simulator, hosted
from evo_jax.envs.batching.limits import with_limits
from evo_jax.envs.batching.remembering import with_memory
from evo_jax.envs.batching.watching import Watching
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.constants import Constants
from evo_jax.envs.controller import Candidate
from evo_jax.envs.findings import Findings
from evo_jax.envs.live import LiveCopy
from evo_jax.envs.protocol import BatchedEnv, JaxEnv, Spec
from evo_jax.envs.rules import Rules
from evo_jax.envs.spec import RESET_SEEDS
from evo_jax.envs.structure import unflatten
from evo_jax.envs.user.recipe import Recipe
from evo_jax.errors import InputError


class Trials(NamedTuple):
    """How a user's Gymnasium environment was tried. Training's copies are tried in the same way."""

    steps: int = 0  # Of a trial episode.
    uses_random: bool = False  # Whether its steps draw from Python's `random`.
    may_fail: bool = False  # Whether an exception under our own actions is no fault of its.


@dataclasses.dataclass(frozen=True)
class Source:
    """A task on a back end, checked but not yet batched.

    It is `pure` JAX, or has a `simulator`. A user's Gymnasium environment gets one only to train.
    """

    backend: str
    spec: Spec
    pure: JaxEnv | None = None
    simulator: Simulator | None = None
    cost_limit: float | Mapping[str, float] = 1.0
    recipe: Recipe | None = None  # Of a user's environment.
    declared_steps: int = 0  # The time limit of a Gymnasium environment, if it declares one.
    # For a simulator that ends its own episodes: where we end one that has run on far too long.
    cut_at: int | None = None
    typical_steps: int | None = None  # An episode's length, if the time limit is no guide to it.
    findings: Callable[[], Findings] = Findings
    reset_seeds: int = RESET_SEEDS  # A reset's seed is below this.
    make_copy: Callable[[], LiveCopy] | None = None  # Workers are sent this function.
    # Whether this is the user's Python code, whose copies may differ and may remember episodes.
    has_own_state: bool = False
    remakes: bool = True  # Whether a process can make a copy after it has closed another.
    build: Callable[[], Any] | None = None  # Runs the code of a user's environment, in any process.
    first_step: tuple | None = None  # An observation and the action space, if `spec` cannot tell.
    masks_bind: bool = True  # A mask in `info` only advises, unlike one from `action_masks()`.
    step_seconds: float = 0.0  # Of one copy, if that was measured.
    trials: Trials = Trials()
    constants: Constants = Constants()
    copies: int = 0  # Of a vector environment, as it plays whole episodes. Any other has 0.
    own_names: tuple[str, ...] = ()  # Of a vector environment's own costs, without the bounds.
    controller: Candidate | None = None  # The one that a run's policies correct.
    controller_identity: dict[str, Any] | None = None  # In training: what the run stores of it.

    @property
    def limits(self) -> Mapping[str, float] | None:
        """The limits by name, if the costs are named."""
        return self.cost_limit if isinstance(self.cost_limit, Mapping) else None

    @property
    def limit(self) -> float:
        """The limit on an episode's one cost, which for named costs is a share."""
        return 1.0 if isinstance(self.cost_limit, Mapping) else self.cost_limit

    @property
    def example(self) -> tuple[Any, Any]:
        """An observation as a controller gets it, and the action space."""
        blank = np.zeros(self.spec.observation_size, np.float32)
        return self.first_step or (
            unflatten(self.spec.observation_structure, blank),
            self.spec.action_space,
        )

    @property
    def on_host(self) -> bool:
        """Whether the simulator, or a controller that is being corrected, runs outside JAX."""
        traced = self.controller is None or self.controller.is_traced
        return self.pure is None or not traced

    @property
    def is_fast(self) -> bool:
        """Whether episodes cost next to nothing, as they do on the back end `jax`."""
        return self.backend == "jax" and not self.on_host

    @property
    def rules(self) -> Rules:
        """How the steps of an episode add up."""
        names = self.spec.cost_names
        limits = tuple((self.limits or {})[name] for name in names)
        floors = tuple(-math.inf if limit else 0.0 for limit in limits or (self.limit,))
        floors = floors if self.recipe and 0 in floors else ()  # Our own costs are never negative.
        rules = Rules(self.time_limit, names, limits, floors=floors, constants=self.constants)
        bounds = self.recipe.bounds if self.recipe else Bounds()
        return dataclasses.replace(
            rules, declared_steps=self.declared_steps, bounds=bounds, width=self.width
        )

    @property
    def width(self) -> int:
        """The episodes of a batch. Only a vector environment plays more than one together."""
        return max(self.copies, 1)

    @property
    def fixed_copies(self) -> int | None:
        """Those of a vector environment, unless its factory makes as many as we ask."""
        return self.copies if self.copies and self.recipe and not self.recipe.copies else None

    @property
    def runs_on(self) -> str:
        """Where the environment steps: "host" outside JAX, and otherwise "cpu" or "gpu"."""
        if self.on_host:
            return "host"
        return "cpu" if jax.default_backend() == "cpu" else "gpu"

    @property
    def time_limit(self) -> int:
        """The steps after which we end an episode that the environment has not ended."""
        return self.cut_at or self.spec.max_episode_steps

    @contextlib.contextmanager
    def batched(self, size: int) -> Iterator[BatchedEnv]:
        """`size` environments in all for training, for every seed together."""
        if not self.on_host:
            pure: Any = self.pure
            pure = Guided.by(self.controller, pure, self.rules) if self.controller else pure
            if self.spec.watched or self.rules.floors:
                pure = Watching(pure, self.spec.watched, self.rules)
            batch = DeviceEnv(pure, self.spec, wide=self.runs_on == "gpu")
            yield with_memory(with_limits(batch, self.limits))
        else:
            assert self.simulator is not None
            with hosted(self.simulator, size, self.spec, self.time_limit, self.reset_seeds) as env:
                yield with_memory(with_limits(env, self.limits))


def check_offset(offset: tuple[float, ...], source: Source) -> None:
    """Refuse float32 observations for a policy that needs more digits."""
    if offset and not source.has_own_state:
        raise InputError(
            "this policy's observations lie too far from zero for a JAX environment. Use the "
            "Gymnasium environment that it was trained on."
        )
