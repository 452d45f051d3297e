"""The hyperparameters: everything that the compiled epoch depends on."""

import dataclasses

from evo_jax.config.values import (
    COUNT,
    DISCOUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    UNIT,
    Choice,
    Real,
    Several,
    Whole,
    setting,
    switch,
)


@dataclasses.dataclass(frozen=True)
class Hyper:
    """Real-valued fields are traced, so changing one does not recompile; the rest are static."""

    cost_limit: float = setting(25.0, NON_NEGATIVE, "Limit on an episode's undiscounted cost.")
    steps_per_epoch: int = setting(20_000, COUNT, "Steps that each seed collects in an epoch.")
    num_envs: int = setting(20, COUNT, "Environments for each seed; divides steps_per_epoch.")
    hidden_sizes: tuple[int, ...] = setting((64, 64), Several(COUNT), "Widths of the tanh layers.")
    gamma: float = setting(0.995, Real(0, 1, "()"), "Discount of reward and cost in the critics.")
    normalize_obs: bool = setting(True, switch, "Standardise observations by running statistics.")
    critic_lr: float = setting(1e-3, POSITIVE, "Adam's rate for the critics.")
    minibatch_size: int = setting(512, COUNT, "Steps in a minibatch of gradient descent.")

    gae_lambda: float = setting(0.95, UNIT, "GAE's lambda.", "on_policy")
    initial_std: float = setting(0.5, POSITIVE, "The policy's first deviation.", "on_policy")
    critic_passes: int = setting(1, COUNT, "Passes of the critics over a batch.", "on_policy")
    critic_l2: float = setting(0.0, NON_NEGATIVE, "L2 penalty on the critics.", "on_policy")
    normalize_values: bool = setting(
        True, switch, "Fit the critics to standardised targets.", "on_policy"
    )
    max_kl: float = setting(
        0.01, POSITIVE, "Bound on an update's KL, averaged over action dimensions.", "on_policy"
    )

    cost_window: int = setting(
        20, COUNT, "Fewest recent episodes that the mean cost is taken over.", "mean_cost"
    )

    cg_iterations: int = setting(10, COUNT, "Conjugate-gradient iterations.", "natural")
    cg_damping: float = setting(0.1, POSITIVE, "Added to the Fisher matrix's diagonal.", "natural")
    fisher_stride: int = setting(8, COUNT, "Fisher products use one step in this many.", "natural")

    constraint_scale: float = setting(
        1000.0, POSITIVE, "Episode cost predicted for a unit of mean cost advantage.", "cpo"
    )
    feedback_rate: float = setting(
        0.015, UNIT, "Gain of the integral feedback on the constraint; 0 turns it off.", "cpo"
    )
    max_recovery: float = setting(
        0.9, DISCOUNT, "Most of a step's length that goes on cutting cost; 1 is all.", "cpo"
    )

    violation_target: float | None = setting(
        None, OPEN_UNIT, "Share of episodes that may exceed the cost limit, such as 0.05.", "evo"
    )
    target_aim: float = setting(
        0.8, DISCOUNT, "Share of the violation target that training aims at.", "evo"
    )
    settling: float = setting(
        0.5, UNIT, "With a target, the last share of training in which the steps shrink.", "evo"
    )
    noise_hold: float = setting(
        8.0,
        Real(1, 1000),
        "With a target, the most steps for which exploration keeps its noise.",
        "evo",
    )
    nu_init: float = setting(0.2, UNIT, "The first exploitation range (nu).", "evo")
    nu_lr: float = setting(1e-5, NON_NEGATIVE, "Rate (alpha) at which nu adapts.", "evo")
    tail_model: str = setting(
        "gpd",
        Choice("tail model", ("gpd", "quantile", "none")),
        "Source of the margin: gpd, quantile (empirical, at a constant level) or none.",
        "evo",
    )
    tail_quantile: float = setting(0.8, OPEN_UNIT, "The level for tail_model=quantile.", "evo")
    tail_samples: int = setting(50, Whole(2), "Most recent peaks in the cost's tail fit.", "evo")
    history_episodes: int = setting(200, Whole(2), "Episodes kept for the cost's tail fit.", "evo")
    resampling: str = setting(
        "weighted",
        Choice("resampling", ("weighted", "literal", "none")),
        "Earlier policies' samples in the tail fits: weighted, literal (scaled values) or none.",
        "evo",
    )
    prioritization: bool = setting(True, switch, "Replay extreme steps.", "evo")
    replay_steps: int = setting(1000, COUNT, "Extreme steps replayed in an epoch.", "evo")
    replay_in_constraint: bool = setting(
        False, switch, "Let replayed steps into the cost's gradient too.", "evo"
    )

    multiplier_init: float = setting(1e-3, NON_NEGATIVE, "First Lagrange multiplier.", "lagrange")
    multiplier_lr: float = setting(0.035, POSITIVE, "Adam's rate for the multiplier.", "lagrange")

    actor_lr: float = setting(3e-4, POSITIVE, "Adam's rate for the policy.", "actor")
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.", "ppo")
    policy_passes: int = setting(4, COUNT, "Most passes of PPO over a batch.", "ppo")

    budget_gamma: float = setting(0.999, DISCOUNT, "Discount of the safety budget.", "budget")
    unsafe_reward: float = setting(-1.0, Real(), "Reward once the budget is spent.", "budget")

    budget_start: float = setting(1.0, DISCOUNT, "First budget, as a share of the limit.", "pid")
    pid_kp: float = setting(5e-4, NON_NEGATIVE, "Proportional gain on the budget.", "pid")
    pid_ki: float = setting(1e-5, NON_NEGATIVE, "Integral gain on the budget.", "pid")
    pid_kd: float = setting(0.0, NON_NEGATIVE, "Derivative gain on the budget.", "pid")
    pid_smoothing: float = setting(0.995, Real(0, 1, "[)"), "Smoothing of the error.", "pid")

    risk_level: float = setting(0.1, DISCOUNT, "Worst share of costs that CVaR covers.", "wcsac")
    buffer_size: int = setting(200_000, COUNT, "Steps in the replay buffer.", "wcsac")
    updates_per_epoch: int = setting(250, COUNT, "Gradient updates in an epoch.", "wcsac")
    target_rate: float = setting(0.005, DISCOUNT, "Polyak rate of the target critics.", "wcsac")

    @property
    def rollout_length(self) -> int:
        return self.steps_per_epoch // self.num_envs
