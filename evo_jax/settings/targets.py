"""The settings that are common to the learners for a violation target."""

from typing import Any, NamedTuple

from evo_jax.errors import InputError
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.values import (
    COUNT,
    DISCOUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    Choice,
    Real,
    setting,
    switch,
)

_FINE_TUNING_SHARE = 0.25
_FEWEST_EPOCHS, _FEWEST_EPISODES = 250, 20  # In a run, and for each environment.


class EpochSizes(NamedTuple):
    """The largest epoch that suits a learner."""

    envs: int
    actions: int  # In an epoch, from all environments together.
    shortest_rollout: int = 50  # In actions.


@settings_class
class DialSettings(CommonSettings):
    """A learner that trains a range of policies under a steered penalty, for a violation target."""

    violation_target: float = setting(None, OPEN_UNIT, "Share of episodes that may violate.")
    aim: float = setting(
        0.6, DISCOUNT, "Final violation rate of the dial's careful half, as a share of the target."
    )
    first_aim: float = setting(0.3, DISCOUNT, "The violation rate that training aims at first.")
    multiplier_init: float = setting(
        0.3, POSITIVE, "Initial penalty for the limit's worth of cost, in episodes' rewards."
    )
    dial_width: float = setting(
        1.0, Real(0, 5), "The penalty at the dial's ends is exp(±this) times that at its middle."
    )
    linear_share: float = setting(
        0.35, NON_NEGATIVE, "Largest share of the reward that the penalty on mean cost may take."
    )
    tail_model: str = setting(
        "none",
        Choice("tail model", ("gpd", "quantile", "none")),
        "Onset of the penalty: gpd to fit it to the costs, or none for a fixed one.",
    )
    steps_per_epoch: int = setting(None, COUNT, "Steps in an epoch. Default: chosen for the task.")
    num_envs: int = setting(None, COUNT, "Parallel environments. Default: chosen for the task.")
    action_repeat: int = setting(
        None, COUNT, "Steps for which training holds each action. Default: 5 on a slow task."
    )
    symmetry: bool = setting(
        None, switch, "Share the policy between mirror images. Default: if the task has them."
    )
    activation: str = "silu"

    def check_values(self) -> None:
        super().check_values()
        if self.violation_target is None:
            raise InputError(
                "this algorithm needs a target. Give one, as in --violation_target=1%."
            )
        if self.tail_model == "quantile":
            raise InputError("--tail_model=quantile is EVO's. With a target, use gpd or none.")

    def fine_tuning_defaults(self, source_target: float | None) -> dict[str, Any]:
        # A trained policy needs neither a first run's large steps nor its loose first aim.
        rates = {name: getattr(type(self), name) for name in ("actor_lr", "critic_lr")}
        gentle = {name: _FINE_TUNING_SHARE * rate for name, rate in rates.items()}
        return gentle | {"first_aim": source_target or self.first_aim}

    def _sizes(self, total_steps: int, episode_steps: int, most: EpochSizes) -> dict[str, int]:
        """The environments and the steps of an epoch: up to `most`, and fewer in a short run."""
        repeat = self.action_repeat
        if self.steps_per_epoch:
            batch = self.steps_per_epoch // repeat
        else:
            suited = max(total_steps // (_FEWEST_EPOCHS * repeat), min(most.actions // 10, 800))
            batch = min(most.actions, suited)
        busy = max(total_steps // (_FEWEST_EPISODES * episode_steps), 4)
        envs = min(most.envs, batch // most.shortest_rollout, busy)
        envs = envs - envs % 8 if envs > 8 else max(envs, 1)
        while self.steps_per_epoch and batch % envs:
            envs -= 1
        envs = self.num_envs or envs
        return {"num_envs": envs, "steps_per_epoch": max(batch // envs, 1) * envs * repeat}
