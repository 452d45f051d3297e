"""The settings of EVO, of the CPO that it builds on, and of the target learner built on EVO."""

from evo_jax.config.declarations import settings_class
from evo_jax.config.parts import OnPolicySettings, TrustRegionSettings
from evo_jax.config.targets import TargetSettings
from evo_jax.config.values import (
    COUNT,
    DISCOUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    UNIT,
    Choice,
    Real,
    Whole,
    setting,
    switch,
)
from evo_jax.errors import InputError


@settings_class
class CpoSettings(TrustRegionSettings, OnPolicySettings):
    """Constrained policy optimisation."""

    constraint_scale: float = setting(
        300.0, POSITIVE, "Episode cost predicted for a unit of mean cost advantage."
    )
    feedback_rate: float = setting(0.02, UNIT, "Gain of the integral feedback on the constraint.")
    max_price: float = setting(
        4.5, NON_NEGATIVE, "Upper bound on the feedback's cost multiplier. 0 turns feedback off."
    )
    entropy_bonus: float = setting(0.002, NON_NEGATIVE, "Weight of the policy's entropy.")
    max_recovery: float = setting(
        0.9, DISCOUNT, "Largest share of a step's length that is spent on reducing cost."
    )

    def switched_off(self) -> dict[str, str]:
        return {} if self.max_price else {"feedback_rate": "max_price"}


@settings_class
class ExtremeValueSettings(CpoSettings):
    """EVO's tail fits and its replay of extreme samples."""

    tail_model: str = setting(
        "gpd",
        Choice("tail model", ("gpd", "quantile", "none")),
        "Source of the margin: gpd, quantile (empirical, at a constant level) or none.",
    )
    tail_quantile: float = setting(0.8, OPEN_UNIT, "The level for tail_model=quantile.")
    tail_samples: int = setting(50, Whole(2), "Most recent peaks used in the cost's tail fit.")
    history_episodes: int = setting(200, Whole(2), "Episodes kept for the cost's tail fit.")
    resampling: str = setting(
        "weighted",
        Choice("resampling", ("weighted", "literal", "none")),
        "How the tail fits use earlier policies' samples: weighted by importance ratios, literal "
        "(values scaled by them) or none.",
    )
    prioritization: bool = setting(False, switch, "Replay extreme samples, as the paper does.")
    replay_steps: int = setting(
        2000, COUNT, "Extreme samples replayed in an epoch, up to a fifth of the batch."
    )
    replay_in_constraint: bool = setting(
        False, switch, "Use the replayed samples in the cost's gradient too."
    )

    def switched_off(self) -> dict[str, str]:
        unused = super().switched_off()
        if self.tail_model != "quantile":
            unused["tail_quantile"] = "tail_model"
        if not self.prioritization:
            unused["replay_steps"] = unused["replay_in_constraint"] = "prioritization"
        return unused


@settings_class
class EvoSettings(ExtremeValueSettings):
    """The paper's method: CPO with a margin from a GPD tail."""

    nu_init: float = setting(0.18, UNIT, "Initial exploitation range (nu).")
    max_level: float = setting(0.6, OPEN_UNIT, "Highest quantile of the GPD that nu may ask for.")
    nu_lr: float = setting(1e-5, NON_NEGATIVE, "Learning rate (alpha) of nu.")


@settings_class
class TargetEvoSettings(TargetSettings, ExtremeValueSettings):
    """For a violation target: EVO with a scheduled aim, correlated noise and an annealed KL."""

    target_margin: float = setting(
        2.0,
        NON_NEGATIVE,
        "Aim this many standard errors of 1,000 episodes under the target, at most half of it.",
    )
    tail_weight: float = setting(
        25.0, Real(1), "Largest weight of a violating episode in the cost's gradient."
    )
    tightening: float = setting(0.55, UNIT, "First share of training, in which the aim tightens.")
    settling: float = setting(0.5, UNIT, "Last share of training, in which the KL bound shrinks.")
    noise_hold: float = setting(
        8.0, Real(1, 1000), "Most steps for which one draw of exploration noise is kept."
    )
    # Its small late steps need advantages with less bias, and a steadier direction.
    gae_lambda: float = 0.975
    initial_std: float = 0.5
    cg_damping: float = 0.15
    fisher_stride: int = 8

    def check_values(self) -> None:
        super().check_values()
        if self.tail_model != "gpd":
            raise InputError(
                f"--violation_target has no effect with --tail_model={self.tail_model}. "
                "Drop one of them."
            )
