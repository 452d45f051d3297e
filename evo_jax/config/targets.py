"""The settings of the learners for a violation target."""

from typing import Any, NamedTuple

from evo_jax.config.common import CommonSettings
from evo_jax.config.declarations import settings_class
from evo_jax.config.parts import AdvantageSettings, SoftSettings
from evo_jax.config.values import (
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
from evo_jax.errors import InputError

_FINE_TUNING_SHARE = 0.25
_FEWEST_EPOCHS, _FEWEST_EPISODES = 250, 20  # In a run, and for each environment.
_MANY_EPOCHS = 1000
_UPDATES = 100_000  # What an off-policy run should have, before it takes more steps for each.


class _Sizes(NamedTuple):
    envs: int
    actions: int  # In an epoch, from all environments together.
    shortest_rollout: int = 50  # In actions.


_PPO_SIZES = {"host": _Sizes(32, 8000), "cpu": _Sizes(160, 8000), "gpu": _Sizes(2000, 32_000, 16)}


@settings_class
class TargetSettings(CommonSettings):
    """A learner that reads the job's violation target."""

    violation_target: float = setting(None, OPEN_UNIT, "Share of episodes that may violate.")

    def check_values(self) -> None:
        super().check_values()
        if self.violation_target is None:
            raise InputError(
                "this algorithm needs a target. Give one, as in --violation_target=1%."
            )


@settings_class
class DialSettings(TargetSettings):
    """A learner that trains a range of policies under a steered penalty."""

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
        "Shape of the penalty near the limit: gpd to fit it to the costs, or none for a fixed one.",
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
    compress_obs: bool = True

    def check_values(self) -> None:
        super().check_values()
        if self.tail_model == "quantile":
            raise InputError("--tail_model=quantile is EVO's. With a target, use gpd or none.")

    def fine_tuning_defaults(self, source_target: float | None) -> dict[str, Any]:
        # A trained policy needs neither a first run's large steps nor its loose first aim.
        rates = {name: getattr(type(self), name) for name in ("actor_lr", "critic_lr")}
        gentle = {name: _FINE_TUNING_SHARE * rate for name, rate in rates.items()}
        return gentle | {"first_aim": source_target or self.first_aim}

    def _sizes(self, total_steps: int, episode_steps: int, most: _Sizes) -> dict[str, int]:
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


@settings_class
class TargetPpoSettings(DialSettings, AdvantageSettings):
    """PPO with a penalty on the cost's tail, for a violation target."""

    actor_lr: float = setting(2e-3, POSITIVE, "Initial learning rate of the policy. It falls to 0.")
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.")
    policy_passes: int = setting(2, COUNT, "Passes over a batch, each of half its samples.")
    entropy_bonus: float = setting(
        0.06, NON_NEGATIVE, "Weight of the policy's entropy, relative to a typical advantage."
    )
    sampled_multiplier: float = setting(
        1.0, NON_NEGATIVE, "The multiplier beyond this applies to modelled costs, not sampled ones."
    )
    minibatch_size: int = setting(
        None, COUNT, "Samples in a minibatch. Default: an eighth to a sixteenth of a pass."
    )
    multiplier_init: float = 0.6
    gamma: float = 0.997
    gae_lambda: float = 0.9
    initial_std: float = 0.6
    hidden_sizes: tuple[int, ...] = (64, 64, 64)
    critic_lr: float = 2e-3

    @property
    def observes_until(self) -> float:
        # The learning rate falls to 0, so the policy could not follow a late drift of its inputs.
        return 0.6

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        # A GPU's larger epochs learn as well only while the run still has many of them.
        most, roomy = _PPO_SIZES[runs_on], total_steps // (_MANY_EPOCHS * self.action_repeat)
        actions = min(most.actions, max(roomy, _PPO_SIZES["cpu"].actions))
        sizes = self._sizes(total_steps, episode_steps, most._replace(actions=actions))
        batch = sizes["steps_per_epoch"] // self.action_repeat
        minibatch = max(min(batch // 16, 250), batch // 32, 25)
        return sizes | {"minibatch_size": self.minibatch_size or minibatch}


@settings_class
class TargetSacSettings(DialSettings, SoftSettings):
    """Off-policy SAC with a penalty on the cost's tail, for a violation target in few episodes."""

    buffer_size: int = setting(
        None, COUNT, "Transitions in the replay buffer. Default: the whole run's, up to a million."
    )
    steps_per_update: int = setting(
        None, COUNT, "Steps for each gradient update. Default: 1 to 4 actions, by the run's length."
    )
    prioritization: bool = setting(False, switch, "Replay steps in the cost's tail more often.")
    actor_lr: float = 1e-3
    target_steps: int = 4
    dial_width: float = 0.3
    # It learns so fast that a firm early penalty would stop it before it has found the reward.
    multiplier_init: float = 0.05
    first_aim: float = 1.0
    # Its critics learn a penalty on all cost far sooner than one on the tail.
    linear_share: float = 3.0

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        sizes = self._sizes(total_steps, episode_steps, _Sizes(8, 800))
        actions = total_steps // self.action_repeat
        whole_run = max(min(actions, 10**6), sizes["steps_per_epoch"])
        usual_steps = self.action_repeat * min(max(actions // _UPDATES, 1), 4)
        return sizes | {
            "buffer_size": self.buffer_size or whole_run,
            "steps_per_update": self.steps_per_update or usual_steps,
        }
