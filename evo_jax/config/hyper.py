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

VERDICT_EPISODES = 1000  # The most that a seed plays to judge a violation target.


@dataclasses.dataclass(frozen=True)
class Hyper:
    """Real-valued fields are traced, so changing one does not recompile; the rest are static."""

    cost_limit: float = setting(25.0, NON_NEGATIVE, "Limit on an episode's undiscounted cost.")
    steps_per_epoch: int = setting(40_000, COUNT, "Steps that each seed collects in an epoch.")
    num_envs: int = setting(40, COUNT, "Environments for each seed; divides steps_per_epoch.")
    hidden_sizes: tuple[int, ...] = setting((64, 64), Several(COUNT), "Widths of the layers.")
    activation: str = setting(
        "tanh", Choice("activation", ("tanh", "relu", "silu")), "tanh, relu or silu."
    )
    action_repeat: int = setting(1, Whole(1, 1000), "Steps that training holds each action for.")
    symmetry: bool = setting(False, switch, "Use the task's mirror symmetry.")
    gamma: float = setting(0.995, Real(0, 1, "()"), "Discount of reward and cost in the critics.")
    normalize_obs: bool = setting(True, switch, "Standardise observations by running statistics.")
    critic_lr: float = setting(1e-3, POSITIVE, "Adam's rate for the critics.")
    minibatch_size: int = setting(512, COUNT, "Steps in a minibatch of gradient descent.")

    gae_lambda: float = setting(0.95, UNIT, "GAE's lambda.", "on_policy")
    initial_std: float = setting(0.8, POSITIVE, "The policy's first deviation.", "on_policy")
    critic_passes: int = setting(1, COUNT, "Passes of the critics over a batch.", "on_policy")
    critic_l2: float = setting(0.0, NON_NEGATIVE, "L2 penalty on the critics.", "on_policy")
    normalize_values: bool = setting(
        True, switch, "Fit the critics to standardised targets.", "on_policy"
    )

    cost_window: int = setting(
        40, COUNT, "Fewest recent episodes that the mean cost is taken over.", "mean_cost"
    )

    max_kl: float = setting(
        0.04, POSITIVE, "Bound on a step's KL, averaged over action dimensions.", "natural"
    )
    cg_iterations: int = setting(10, COUNT, "Conjugate-gradient iterations.", "natural")
    cg_damping: float = setting(0.1, POSITIVE, "Added to the Fisher matrix's diagonal.", "natural")
    fisher_stride: int = setting(16, COUNT, "Fisher products use one step in this many.", "natural")

    constraint_scale: float = setting(
        300.0, POSITIVE, "Episode cost predicted for a unit of mean cost advantage.", "cpo"
    )
    feedback_rate: float = setting(
        0.02, UNIT, "Gain of the integral feedback on the constraint.", "cpo"
    )
    max_price: float = setting(
        4.5, NON_NEGATIVE, "Highest price that the feedback puts on cost; 0 turns it off.", "cpo"
    )
    entropy_bonus: float = setting(0.002, NON_NEGATIVE, "Weight of the policy's entropy.", "cpo")
    max_recovery: float = setting(
        0.9, DISCOUNT, "Most of a step's length that goes on cutting cost; 1 is all.", "cpo"
    )

    violation_target: float | None = setting(
        None, OPEN_UNIT, "Share of episodes that may exceed the cost limit, such as 0.05.", "evo"
    )
    target_margin: float = setting(
        2.0,
        NON_NEGATIVE,
        "Aim this many standard errors of 1,000 episodes under the target, to half of it.",
        "evo",
    )
    tail_weight: float = setting(
        25.0, Real(1), "With a target under 5%, the most that a violating episode weighs.", "evo"
    )
    tightening: float = setting(
        0.55, UNIT, "With a target, the first share of training in which the aim tightens.", "evo"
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
    nu_init: float = setting(0.18, UNIT, "The first exploitation range (nu).", "evo")
    max_level: float = setting(
        0.6, OPEN_UNIT, "Highest level under the GPD that nu may ask for.", "evo"
    )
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
    prioritization: bool = setting(False, switch, "Replay extreme steps, as the paper does.", "evo")
    replay_steps: int = setting(
        2000, COUNT, "Extreme steps replayed in an epoch, up to a fifth of it.", "evo"
    )
    replay_in_constraint: bool = setting(
        False, switch, "Let replayed steps into the cost's gradient too.", "evo"
    )

    multiplier_init: float = setting(1e-3, NON_NEGATIVE, "First Lagrange multiplier.", "lagrange")
    multiplier_lr: float = setting(0.035, POSITIVE, "Adam's rate for the multiplier.", "lagrange")

    actor_lr: float = setting(3e-4, POSITIVE, "Adam's rate for the policy.", "actor")
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.", "ppo")
    stop_kl: float = setting(0.02, POSITIVE, "KL at which PPO stops its passes.", "ppo")
    policy_passes: int = setting(4, COUNT, "Most passes of PPO over a batch.", "ppo")

    budget_gamma: float = setting(0.9999, DISCOUNT, "Discount of the safety budget.", "budget")
    unsafe_reward: float = setting(-0.2, Real(), "Reward once the budget is spent.", "budget")

    budget_start: float = setting(1.0, DISCOUNT, "First budget, as a share of the limit.", "pid")
    pid_kp: float = setting(5e-4, NON_NEGATIVE, "Proportional gain on the budget.", "pid")
    pid_ki: float = setting(1e-5, NON_NEGATIVE, "Integral gain on the budget.", "pid")
    pid_kd: float = setting(0.0, NON_NEGATIVE, "Derivative gain on the budget.", "pid")
    pid_smoothing: float = setting(0.995, Real(0, 1, "[)"), "Smoothing of the error.", "pid")

    risk_level: float = setting(0.5, DISCOUNT, "Worst share of costs that CVaR covers.", "wcsac")
    buffer_size: int = setting(200_000, COUNT, "Steps in the replay buffer.", "wcsac")
    steps_per_update: int = setting(40, COUNT, "Steps taken for each gradient update.", "wcsac")
    min_temperature: float = setting(0.002, POSITIVE, "Least weight of the entropy.", "wcsac")
    target_steps: int = setting(10, COUNT, "Steps summed in each critic's target.", "wcsac")
    target_rate: float = setting(0.02, DISCOUNT, "Polyak rate of the target critics.", "wcsac")

    @property
    def updates_per_epoch(self) -> int:
        return max(self.steps_per_epoch // self.steps_per_update, 1)

    @property
    def discount(self) -> float:
        """From one action to the next."""
        return self.gamma**self.action_repeat

    @property
    def actions_per_rollout(self) -> int:
        return self.rollout_length // self.action_repeat

    @property
    def rollout_length(self) -> int:
        return self.steps_per_epoch // self.num_envs
