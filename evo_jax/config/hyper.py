"""The hyperparameters: everything that the compiled epoch depends on."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, ClassVar

from evo_jax.config.algorithms import BUILT_IN
from evo_jax.config.declarations import Declared, own_fields
from evo_jax.config.values import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    Choice,
    Real,
    Several,
    Whole,
    setting,
    switch,
)


class _Common:
    """What every algorithm reads."""

    cost_limit: float = setting(25.0, NON_NEGATIVE, "Limit on an episode's undiscounted cost.")
    steps_per_epoch: int = setting(40_000, COUNT, "Steps that each seed collects in an epoch.")
    num_envs: int = setting(40, COUNT, "Environments for each seed; divides steps_per_epoch.")
    hidden_sizes: tuple[int, ...] = setting((64, 64), Several(COUNT), "Widths of the layers.")
    activation: str = setting(
        "tanh", Choice("activation", ("tanh", "relu", "silu")), "tanh, relu or silu."
    )
    action_repeat: int = setting(1, Whole(1, 1000), "Steps that training holds each action for.")
    symmetry: bool = setting(False, switch, "Learn one side of the task's mirror symmetry.")
    gamma: float = setting(0.995, Real(0, 1, "()"), "Discount of reward and cost in the critics.")
    normalize_obs: bool = setting(True, switch, "Standardise observations by running statistics.")
    critic_lr: float = setting(1e-3, POSITIVE, "Adam's rate for the critics.")
    minibatch_size: int = setting(512, COUNT, "Steps in a minibatch of gradient descent.")


COMMON = own_fields(_Common)
# Each built-in setting, as it was first declared.
HYPERPARAMETERS = COMMON | {
    name: field
    for settings in reversed(BUILT_IN.values())
    for layer in settings.__mro__
    for name, field in own_fields(layer).items()
}


def _as_dataclass(cls: Any, fields: Declared) -> Any:
    for name, field in fields.items():
        setattr(cls, name, dataclasses.field(default=field.default, metadata=field.metadata))
    cls.__annotations__ = dict.fromkeys(fields, Any)
    return dataclasses.dataclass(frozen=True)(cls)


class Hyper:
    """A frozen dataclass with a field for each setting of any built-in algorithm.

    Real-valued fields are traced, so changing one does not recompile; the rest are static.
    """

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, **values: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

    @property
    def discount(self) -> float:
        """From one action to the next."""
        return self.gamma**self.action_repeat

    @property
    def rollout_length(self) -> int:
        return self.steps_per_epoch // self.num_envs

    @property
    def actions_per_rollout(self) -> int:
        return self.rollout_length // self.action_repeat

    @property
    def updates_per_epoch(self) -> int:
        return max(self.steps_per_epoch // self.steps_per_update, 1)


_as_dataclass(Hyper, HYPERPARAMETERS)


def is_traced(field: dataclasses.Field) -> bool:
    return isinstance(field.metadata["parse"], Real)


@functools.cache
def hyper_with(own: tuple[tuple[str, bool], ...]) -> type[Hyper]:
    """`Hyper` with a user's own settings too, each given by its name and whether it is traced."""
    fields = {name: setting(None, Real() if traced else str, "") for name, traced in own}
    return _as_dataclass(type("Hyper", (Hyper,), {}), fields) if own else Hyper
