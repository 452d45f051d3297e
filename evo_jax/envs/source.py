"""An opened environment, as training and evaluation are given it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax

from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.batching.host import Simulator, hosted
from evo_jax.envs.batching.limits import with_limits
from evo_jax.envs.protocol import BatchedEnv, JaxEnv, Spec

NO_VARIETY = (
    "Every episode of the environment is the same one, so episodes can give no bound on a rate. "
    "Make reset draw the start, or step draw its noise, from the seed or key that reset is given."
)


class Findings(NamedTuple):
    """What a trial of an environment found, as sentences that name the cause and the fix."""

    flaws: tuple[str, ...] = ()  # Each makes a verdict invalid.
    cautions: tuple[str, ...] = ()  # A verdict holds, and repeats these.
    suspicions: tuple[str, ...] = ()  # Told before training. The verdict's episodes decide.

    def joined(self, other: "Findings") -> "Findings":
        """These findings and `other`'s."""
        return Findings._make(ours + theirs for ours, theirs in zip(self, other, strict=True))


@dataclasses.dataclass(frozen=True)
class Source:
    """A task on a back end, checked but not yet batched. It is `pure` JAX or has a `simulator`."""

    backend: str
    spec: Spec
    pure: JaxEnv | None = None
    simulator: Simulator | None = None
    limits: Mapping[str, float] | None = None  # For named costs.
    # For a simulator that ends its own episodes: where we end one that has run on far too long.
    cut_at: int | None = None
    typical_steps: int | None = None  # An episode's length, if the time limit is no guide to it.
    findings: Callable[[], Findings] = Findings
    # If the simulator's copies differ from each other, this gives one that is new in each episode.
    renewing: Callable[[], Simulator | None] = lambda: None

    @property
    def on_host(self) -> bool:
        """Whether the simulator runs outside JAX."""
        return self.simulator is not None

    @property
    def runs_on(self) -> str:
        """Where the environment steps: "host" outside JAX, and otherwise "cpu" or "gpu"."""
        if self.on_host:
            return "host"
        return "cpu" if jax.default_backend() == "cpu" else "gpu"

    @contextlib.contextmanager
    def batched(self, size: int) -> Iterator[BatchedEnv]:
        """`size` environments in all, for every seed together."""
        if self.pure is not None:
            wide = self.runs_on == "gpu"
            yield with_limits(DeviceEnv(self.pure, self.spec.symmetry, wide), self.limits)
        else:
            assert self.simulator is not None
            time_limit = self.cut_at or self.spec.max_episode_steps
            with hosted(self.simulator, size, self.spec, time_limit) as env:
                yield with_limits(env, self.limits)

    @contextlib.contextmanager
    def for_evaluation(self) -> Iterator["Source"]:
        """This source, made fair if each of its copies draws its own parameters once."""
        if (renewing := self.renewing()) is None:
            yield self
        else:
            with contextlib.closing(renewing):
                yield dataclasses.replace(self, simulator=renewing, renewing=lambda: None)
