"""The algorithms, ours and users', and the presets."""

from typing import Any

from evo_jax.config.declarations import built_in
from evo_jax.config.values import Choice, plain
from evo_jax.errors import InputError
from evo_jax.importing import find

# Each is a module of the same name in `evo_jax.algorithms`.
ALGORITHMS = (
    *("evo", "cpo", "ppo_lag", "rcpo", "saute", "simmer", "wcsac"),
    *("pid_lag", "focops", "cup", "p3o", "crpo", "trpo_lag", "sac_lag", "ppo"),
)
TARGET_LEARNERS = ("trust_region", "clipped")
_OMNISAFE_NAMES = {
    "cppopid": "pid_lag",
    "oncrpo": "crpo",
    "pposaute": "saute",
    "pposimmerpid": "simmer",
}

BUILT_IN: dict[str, type] = {
    name: built_in(f"evo_jax.algorithms.{name}")["Settings"]
    for name in (*ALGORITHMS, *(f"targets.{learner}" for learner in TARGET_LEARNERS))
}
_OBJECTS: dict[str, Any] = {}


def algorithm_name(value: Any) -> str:
    """A built-in's name, `module:name`, or `<Name>` for an object, which is remembered by it."""
    if not isinstance(value, str):
        name = f"<{getattr(value, '__name__', type(value).__name__)}>"
        _OBJECTS[name] = value
        return name
    if ":" in value or value.startswith("<"):
        return value.strip()
    return _OMNISAFE_NAMES.get(plain(value)) or Choice("algorithm", ALGORITHMS)(value)


def users_algorithm(name: str) -> Any:
    if ":" not in name and name not in _OBJECTS:
        raise InputError(
            f"this run trained with the Python object {name}, which cannot be found again. "
            "Pass it as algo= in Python, or as --algo=module:name."
        )
    found = _OBJECTS[name] if name in _OBJECTS else find(name, "--algo")
    for function in ("init", "update"):
        if not callable(getattr(found, function, None)):
            raise InputError(f"the algorithm {name} has no function `{function}`. Give it one.")
    return found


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
