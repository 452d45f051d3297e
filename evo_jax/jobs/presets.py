"""Named sets of hyperparameters, for `--preset`."""

from typing import Any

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
        "multiplier_lr": 0.035,
        "policy_passes": 40,
        "budget_gamma": 0.999,
        "unsafe_reward": -1.0,
        # Our additions, all off.
        "max_price": 0.0,
        "max_recovery": 1.0,
        "entropy_bonus": 0.0,
        "tightening": 0.0,
        "settling": 0.0,
        "compress_obs": False,
        "normalize_costs": False,
    },
    # None is chosen once the task is known.
    "fast": {"activation": "silu", "action_repeat": None, "symmetry": None},
    "gpu": {
        "num_envs": 2000,
        "steps_per_epoch": 100_000,
        "minibatch_size": 1024,
    },
}
