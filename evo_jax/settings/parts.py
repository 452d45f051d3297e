"""The settings of the parts that algorithms share, which are in `algorithms/common/`."""

from evo_jax.errors import InputError
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.values import (
    COUNT,
    DISCOUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    UNIT,
    setting,
    switch,
)


@settings_class
class AdvantageSettings(CommonSettings):
    """A Gaussian policy that learns from generalised advantage estimates."""

    gae_lambda: float = setting(0.95, UNIT, "Lambda of generalised advantage estimation.")
    initial_std: float = setting(0.8, POSITIVE, "Initial standard deviation of the actions.")


@settings_class
class CriticSettings(AdvantageSettings):
    """The fit of a state-value critic."""

    critic_passes: int = setting(1, COUNT, "Passes of the critics over a batch.")
    critic_l2: float = setting(0.0, NON_NEGATIVE, "L2 penalty on the critics' weights.")
    normalize_values: bool = setting(True, switch, "Fit the critics to standardised targets.")


@settings_class
class WindowSettings(CommonSettings):
    """The estimate of the mean episode cost."""

    cost_window: int = setting(40, COUNT, "Fewest recent episodes in the estimate of mean cost.")


@settings_class
class OnPolicySettings(WindowSettings, CriticSettings):
    """What `init_networks` and `estimate` read."""


@settings_class
class TrustRegionSettings(CommonSettings):
    """A natural-gradient step with a line search."""

    max_kl: float = setting(
        0.04, POSITIVE, "Bound on a step's KL divergence, averaged over action dimensions."
    )
    cg_iterations: int = setting(10, COUNT, "Conjugate-gradient iterations.")
    cg_damping: float = setting(0.1, POSITIVE, "Damping added to the Fisher matrix's diagonal.")
    fisher_stride: int = setting(16, COUNT, "Fisher-vector products use one sample in this many.")


@settings_class
class PassSettings(CommonSettings):
    """Passes of minibatch Adam over a batch."""

    actor_lr: float = setting(3e-4, POSITIVE, "Learning rate of the policy.")
    stop_kl: float = setting(0.02, POSITIVE, "KL divergence at which the passes stop early.")
    policy_passes: int = setting(4, COUNT, "Most passes of the policy over a batch.")


@settings_class
class ClipSettings(PassSettings):
    """PPO's clipped objective."""

    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.")


@settings_class
class MultiplierSettings(CommonSettings):
    """A Lagrange multiplier that Adam learns."""

    multiplier_init: float = setting(1e-3, NON_NEGATIVE, "Initial Lagrange multiplier.")
    multiplier_lr: float = setting(0.035, POSITIVE, "Learning rate of the multiplier.")
    # The multiplier moves once an epoch, and its learning rate was published for these sizes.
    steps_per_epoch: int = 20_000
    num_envs: int = 20
    gamma: float = 0.99


@settings_class
class CappedSettings(MultiplierSettings):
    """A Lagrange multiplier with an upper bound."""

    max_multiplier: float = setting(2.0, POSITIVE, "Upper bound on the Lagrange multiplier.")


@settings_class
class SoftSettings(CommonSettings):
    """Soft actor-critic with a replay buffer."""

    actor_lr: float = setting(3e-4, POSITIVE, "Learning rate of the policy.")
    buffer_size: int = setting(200_000, COUNT, "Transitions in the replay buffer.")
    steps_per_update: int = setting(40, COUNT, "Environment steps for each gradient update.")
    target_steps: int = setting(10, COUNT, "The n of the critics' n-step targets.")
    target_rate: float = setting(0.02, DISCOUNT, "Polyak averaging rate of the target critics.")
    minibatch_size: int = 128

    @property
    def updates_per_epoch(self) -> int:
        """The gradient updates that follow each rollout."""
        return max(self.steps_per_epoch // self.steps_per_update, 1)

    def check_values(self) -> None:
        super().check_values()
        if self.buffer_size and self.buffer_size < (self.steps_per_epoch or 0):
            raise InputError(f"--buffer_size must hold an epoch: at least {self.steps_per_epoch}")

    def takes_choices(self) -> bool:
        return False  # Its policy follows the critics' gradient with respect to the action.

    def can_share_devices(self) -> bool:
        return False  # An epoch is nearly all small updates, which must follow each other.

    def extra_update_floats(self, action_size: int) -> int:
        return self.updates_per_epoch * self.minibatch_size * (1 + 2 * action_size)
