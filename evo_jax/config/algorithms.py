"""The algorithms, each a module of the same name in `evo_jax.algorithms`, and the presets."""

from typing import Any, NamedTuple


class Entry(NamedTuple):
    summary: str
    groups: str  # The groups of hyperparameters that it reads, beside those that all read.
    defaults: dict[str, Any] = {}  # Where its defaults are not those of `Hyper`.


_PPO: dict[str, Any] = {"max_kl": 0.02}
_WCSAC: dict[str, Any] = {
    "steps_per_epoch": 2000,
    "num_envs": 4,
    "minibatch_size": 128,
    "actor_lr": 1e-3,
}

ALGORITHMS = {
    "evo": Entry("CPO with a GPD margin and replay", "on_policy mean_cost natural cpo evo"),
    "cpo": Entry("constrained policy optimisation", "on_policy mean_cost natural cpo"),
    "ppo_lag": Entry("PPO with a multiplier", "on_policy mean_cost lagrange actor ppo", _PPO),
    "rcpo": Entry("natural gradient with a multiplier", "on_policy mean_cost natural lagrange"),
    "saute": Entry("PPO that observes its budget", "on_policy actor ppo budget", _PPO),
    "simmer": Entry("Saute with a moving budget", "on_policy mean_cost actor ppo budget pid", _PPO),
    "wcsac": Entry("off-policy SAC under a Gaussian CVaR", "lagrange actor wcsac", _WCSAC),
}

# An algorithm takes from a preset only the hyperparameters that it reads.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "hidden_sizes": (64, 64),
        "gamma": 0.99,
        "gae_lambda": 0.95,
        "max_kl": 0.01,
        "cg_damping": 0.1,
        "cg_iterations": 15,
        "fisher_stride": 1,
        "critic_lr": 1e-3,
        "critic_l2": 1e-3,
        "critic_passes": 10,
        "normalize_values": False,
        "minibatch_size": 128,
        "actor_lr": 1e-3,
        "policy_passes": 10,
        "initial_std": 1.0,
        "cost_window": 100,
        "constraint_scale": 100.0,
        "feedback_rate": 0.0,
        "max_recovery": 1.0,
        "tail_samples": 20,
    },
    "gpu": {
        "num_envs": 2000,
        "steps_per_epoch": 100_000,
        "minibatch_size": 2048,
    },
}
