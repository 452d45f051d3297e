"""The algorithms, each a module of the same name in `evo_jax.algorithms`, and the presets."""

from typing import Any, NamedTuple


class Entry(NamedTuple):
    summary: str
    groups: str  # The groups of hyperparameters that it reads, beside those that all read.
    defaults: dict[str, Any] = {}  # Where its defaults are not those of `Hyper`.


# A multiplier moves once an epoch, at a rate that was published for epochs of this size.
_BASELINE: dict[str, Any] = {"steps_per_epoch": 20_000, "num_envs": 20, "gamma": 0.99}
_RCPO = _BASELINE | {"max_kl": 0.005, "fisher_stride": 8}
_BUDGETED = _BASELINE | {"critic_passes": 2}
_WCSAC = _BASELINE | {"minibatch_size": 128, "multiplier_lr": 0.002}

ALGORITHMS = {
    "evo": Entry("CPO with a margin from a GPD tail", "on_policy mean_cost natural cpo evo"),
    "cpo": Entry("constrained policy optimisation", "on_policy mean_cost natural cpo"),
    "ppo_lag": Entry("PPO with a multiplier", "on_policy mean_cost lagrange actor ppo", _BASELINE),
    "rcpo": Entry(
        "natural gradient with a multiplier", "on_policy mean_cost natural lagrange", _RCPO
    ),
    "saute": Entry("PPO that observes its budget", "on_policy actor ppo budget", _BUDGETED),
    "simmer": Entry(
        "Saute with a moving budget", "on_policy mean_cost actor ppo budget pid", _BUDGETED
    ),
    "wcsac": Entry("off-policy SAC under a Gaussian CVaR", "lagrange actor wcsac", _WCSAC),
}

# Defaults that change when a violation target is given. Its late, small steps need advantages
# with less bias and a steadier direction, and it brings its own exploration.
TARGET_DEFAULTS: dict[str, Any] = {
    "gae_lambda": 0.975,
    "initial_std": 0.5,
    "cg_damping": 0.15,
    "fisher_stride": 8,
}

# An algorithm takes from a preset only the hyperparameters that it reads.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "steps_per_epoch": 20_000,
        "num_envs": 20,
        "hidden_sizes": (64, 64),
        "gamma": 0.99,
        "gae_lambda": 0.95,
        "initial_std": 1.0,
        "critic_lr": 1e-3,
        "critic_l2": 1e-3,
        "critic_passes": 10,
        "minibatch_size": 128,
        "normalize_values": False,
        "cost_window": 100,
        "max_kl": 0.01,
        "cg_damping": 0.1,
        "cg_iterations": 15,
        "fisher_stride": 1,
        "constraint_scale": 100.0,
        "tail_samples": 20,
        "prioritization": True,
        "replay_steps": 1000,
        "actor_lr": 1e-3,
        "policy_passes": 40,
        "budget_gamma": 0.999,
        "unsafe_reward": -1.0,
        # Our additions, all off.
        "max_price": 0.0,
        "max_recovery": 1.0,
        "entropy_bonus": 0.0,
        "target_margin": 0.0,
        "tail_weight": 1.0,
        "tightening": 0.0,
        "settling": 0.0,
        "noise_hold": 1.0,
    },
    "gpu": {
        "num_envs": 2000,
        "steps_per_epoch": 100_000,
        "minibatch_size": 1024,
    },
}
