"""The settings of the baselines. A class's docstring is its line in `evo-jax list`."""

from typing import Any

from evo_jax.config.declarations import settings_class
from evo_jax.config.parts import (
    CappedSettings,
    ClipSettings,
    CriticSettings,
    MultiplierSettings,
    OnPolicySettings,
    PassSettings,
    SoftSettings,
    TrustRegionSettings,
    WindowSettings,
)
from evo_jax.config.values import DISCOUNT, NON_NEGATIVE, POSITIVE, Real, setting

_SMOOTHING = Real(0, 1, "[)")


@settings_class
class PpoSettings(ClipSettings, CriticSettings):
    """PPO that ignores cost."""

    steps_per_epoch: int = 20_000
    num_envs: int = 20
    gamma: float = 0.99


@settings_class
class PpoLagSettings(MultiplierSettings, ClipSettings, OnPolicySettings):
    """PPO with a Lagrange multiplier."""


@settings_class
class PidLagSettings(PpoSettings, OnPolicySettings):
    """PPO with a PID-controlled multiplier."""

    pid_kp: float = setting(0.1, NON_NEGATIVE, "Proportional gain on the multiplier.")
    pid_ki: float = setting(0.01, NON_NEGATIVE, "Integral gain on the multiplier.")
    pid_kd: float = setting(0.01, NON_NEGATIVE, "Derivative gain on the multiplier.")
    pid_smoothing: float = setting(0.95, _SMOOTHING, "Smoothing of the error and the cost.")


@settings_class
class P3oSettings(PpoSettings, OnPolicySettings):
    """PPO with an exact penalty."""

    penalty: float = setting(6.0, NON_NEGATIVE, "Weight (kappa) of the predicted excess of cost.")


@settings_class
class FocopsSettings(CappedSettings, PassSettings, OnPolicySettings):
    """First-order constrained optimisation in policy space."""

    temperature: float = setting(1.5, POSITIVE, "Divides the advantage in the loss, beside the KL.")
    sample_kl: float = setting(0.02, POSITIVE, "KL beyond which a sample is left out of the loss.")


@settings_class
class CupSettings(CappedSettings, ClipSettings, OnPolicySettings):
    """A PPO step on reward, then a projection."""

    stop_kl: float = 0.01


@settings_class
class RcpoSettings(MultiplierSettings, TrustRegionSettings, OnPolicySettings):
    """Natural gradient with a Lagrange multiplier."""

    max_kl: float = 0.005
    fisher_stride: int = 8


@settings_class
class TrpoLagSettings(RcpoSettings):
    """TRPO with a Lagrange multiplier. It is our rcpo with a larger KL bound."""

    max_kl: float = 0.01


@settings_class
class CrpoSettings(TrustRegionSettings, OnPolicySettings):
    """Steps on reward or on cost, by turns."""

    tolerance: float = setting(2.0, NON_NEGATIVE, "How far the mean cost may exceed the limit.")
    steps_per_epoch: int = 20_000
    num_envs: int = 20
    gamma: float = 0.99
    max_kl: float = 0.01
    fisher_stride: int = 8


@settings_class
class SauteSettings(PpoSettings):
    """PPO that observes its remaining cost budget."""

    budget_gamma: float = setting(0.9999, DISCOUNT, "Discount factor of the safety budget.")
    unsafe_reward: float = setting(-0.2, Real(), "Reward for each step once the budget is spent.")
    critic_passes: int = 2


@settings_class
class SimmerSettings(WindowSettings, SauteSettings):
    """Saute with a PID-controlled budget."""

    budget_start: float = setting(1.0, DISCOUNT, "Initial budget, as a share of the limit.")
    pid_kp: float = setting(5e-4, NON_NEGATIVE, "Proportional gain on the budget.")
    pid_ki: float = setting(1e-5, NON_NEGATIVE, "Integral gain on the budget.")
    pid_kd: float = setting(0.0, NON_NEGATIVE, "Derivative gain on the budget.")
    pid_smoothing: float = setting(0.995, _SMOOTHING, "Smoothing of the error.")


@settings_class
class SacLagSettings(WindowSettings, SoftSettings, MultiplierSettings):
    """Off-policy SAC with a Lagrange multiplier."""

    temperature: float = setting(0.004, POSITIVE, "Weight (alpha) of the policy's entropy.")
    # A multiplier that overshoots makes the policy exploit the cost critic's errors.
    multiplier_init: float = 0.17
    multiplier_lr: float = 0.002
    activation: str = "relu"
    buffer_size: int = 1_000_000
    target_steps: int = 20


@settings_class
class WcsacSettings(SoftSettings, MultiplierSettings):
    """Off-policy SAC under a Gaussian CVaR of the cost."""

    risk_level: float = setting(0.5, DISCOUNT, "Worst share of costs that the CVaR covers.")
    min_temperature: float = setting(0.002, POSITIVE, "Lower bound on the entropy's weight.")
    multiplier_lr: float = setting(
        None, POSITIVE, "Learning rate of the multiplier. Default: 1 / epochs, at least 0.002."
    )

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        # Adam moves the multiplier by about its learning rate each epoch, and it must reach 1.
        epochs = -(-total_steps // self.steps_per_epoch)
        return {"multiplier_lr": self.multiplier_lr or max(1 / epochs, 0.002)}
