"""The settings that every algorithm has, and the questions that the driver asks of them."""

from typing import Any

from evo_jax.settings.declarations import declared, settings_class
from evo_jax.settings.objects import network_name
from evo_jax.settings.values import (
    COUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    Choice,
    Several,
    Whole,
    setting,
    switch,
)


@settings_class
class CommonSettings:
    """The base of every algorithm's settings.

    Real-valued settings are traced, so changing one does not compile the epoch again. The others
    are static. The methods are hooks, which an algorithm's settings may override.
    """

    # With named costs, a learner sees one cost in shares of the limits, and so a limit of 1.
    cost_limit: float = setting(25.0, NON_NEGATIVE, "Limit on an episode's undiscounted cost.")
    steps_per_epoch: int = setting(40_000, COUNT, "Steps that each seed collects in an epoch.")
    num_envs: int = setting(
        40, COUNT, "Parallel environments for each seed. It must divide steps_per_epoch."
    )
    hidden_sizes: tuple[int, ...] = setting((64, 64), Several(COUNT), "Widths of hidden layers.")
    activation: str = setting(
        "tanh", Choice("activation", ("tanh", "relu", "silu")), "Activation: tanh, relu or silu."
    )
    network: str | None = setting(
        None, network_name, "module:Class of a Flax module that reads the policy's observations."
    )
    action_repeat: int = setting(1, Whole(1, 1000), "Steps for which training holds each action.")
    symmetry: bool = setting(False, switch, "Share the policy between the task's mirror images.")
    gamma: float = setting(0.995, OPEN_UNIT, "Discount factor of reward and cost, for each step.")
    normalize_obs: bool = setting(True, switch, "Standardise observations by running statistics.")
    compress_obs: bool = setting(
        True,
        switch,
        "Standardise observations of any scale, and compress outliers, not clip them.",
    )
    normalize_costs: bool = setting(
        True, switch, "Measure cost in typical steps, wherever it meets a multiplier or a gain."
    )
    critic_lr: float = setting(1e-3, POSITIVE, "Learning rate of the critics.")
    minibatch_size: int = setting(512, COUNT, "Samples in a minibatch of gradient descent.")

    @property
    def observes_until(self) -> float:
        """The share of a run after which the observations' statistics stay fixed."""
        return 1.0

    @property
    def discount(self) -> float:
        """The discount factor from one action to the next."""
        return self.gamma**self.action_repeat

    @property
    def rollout_length(self) -> int:
        """The steps that each environment takes in an epoch."""
        return self.steps_per_epoch // self.num_envs

    @property
    def actions_per_rollout(self) -> int:
        """The actions that each environment takes in an epoch: a batch's time axis."""
        return self.rollout_length // self.action_repeat

    def check_values(self) -> None:
        """Raise `InputError` if these settings contradict each other."""

    def switched_off(self) -> dict[str, str]:
        """The settings that have no effect, each with the setting whose value causes that."""
        return {}

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        """Values for the settings that were left open, as None, until the task is known.

        Args:
            total_steps: the steps that each seed will train for.
            episode_steps: about how long an episode lasts.
            runs_on: "cpu" or "gpu" for a simulator in JAX. It is "host" for any other, where each
                copy costs time and memory.
        """
        return {}

    def fine_tuning_defaults(self, source_target: float | None) -> dict[str, Any]:
        """Other defaults for a run with `--init_from`, whose source had `source_target`."""
        return {}

    def takes_choices(self) -> bool:
        """Whether the algorithm can learn discrete actions."""
        return True

    def can_share_devices(self) -> bool:
        """Whether one seed trains faster when it is divided among several devices."""
        return True

    def extra_update_floats(self, action_size: int) -> int:
        """The floats that an update needs beside its state and its batch, for the memory check."""
        return 0


COMMON = declared(CommonSettings)
