"""Brings what earlier releases stored up to the current format. It is done once, on reading."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from evo_jax.algorithms.registry import ALGORITHMS, algorithm_name
from evo_jax.jobs.job import JOB_SETTINGS
from evo_jax.jobs.resolution import NOT_SETTINGS
from evo_jax.settings.common import COMMON
from evo_jax.settings.declarations import declared

FORMAT_VERSION = 5

# Later settings, with the values that earlier runs had in effect.
_AS_BEFORE = {"compress_obs": False, "normalize_costs": False, "settling": 0.0}
# Flags that format 4 added. A user's algorithm may have had a setting of such a name.
_ADDED_BY_FORMAT_4 = (
    *("controller", "controller_kwargs", "correction", "critic_only", "max_episodes"),
    *("memory", "network", "ray", "reset_seeds", "watch"),
)
_RENAMED_ARRAYS = {
    "actors-env_state-spoilt": "actors-env_state-bad_start",
    "actors-env_state-batch-spoilt": "actors-env_state-batch-bad_start",
    "learner-steering-log_price": "learner-steering-log_multiplier",
}
# Earlier formats lack arrays whose names start so. A learner's start anew, and others as zeros.
LATER_ARRAYS = (
    "actors-cost_rounding",
    "actors-env_state-bad_start",
    "cost_scale-",
    "learner-cost_model-",
    "learner-exploitation_range",
    "learner-steering-sums-bold_",
)
# Before a target's learner had a name of its own, a sweep's folder for it started with this.
EARLIER_SWEEP_STEM = "evo"


def current_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a run's config.json. Its `first_format` says which release began the run."""
    if (version := config["format_version"]) == FORMAT_VERSION:
        return dict(config)
    # Format 4 hashed a controller's bytecode, which cannot be checked any more.
    origin = {k: v for k, v in config.get("run_origin", {}).items() if "controller" not in k}
    origin["first_format"] = origin.get("first_format") or version
    shadowed = _ADDED_BY_FORMAT_4 if version < 4 else origin.pop("taken_flags", ())
    config, stored_algo = {**config, "run_origin": origin}, config.get("algo", "evo")
    shadowed = (*shadowed, "bounds", "max_roughness")
    unlimited = (
        {"max_roughness": 1.0}
        if version == 4 and "controller" not in shadowed and config.get("controller")
        else {}
    )
    algo = "evo" if stored_algo == "target_evo" else algorithm_name(stored_algo)
    if algo not in ALGORITHMS:
        config = {f"own_{k}" if k in shadowed else k: value for k, value in config.items()}
        return {k: value for k, value in _AS_BEFORE.items() if k in COMMON} | config | unlimited
    if (
        version <= 2
        and config.get("violation_target")
        and config.get("target_learner") == "clipped"
    ):
        algo = "target_ppo" if algo == "evo" else algo
    if algo in ("evo", "cpo") and config.get("entropy_bonus"):  # It was for each action.
        config["entropy_bonus"] /= config.get("action_repeat") or 1
    if config.get("violation_target"):
        config.pop("max_level", None)  # It did not apply to a target, and would now cap its level.
    # Runs of formats 1 and 2, and those of `target_evo`, list settings that are not read any more.
    read = {*JOB_SETTINGS, *NOT_SETTINGS, *declared(ALGORITHMS[algo])}
    known = read if version <= 2 or stored_algo != algo else {*read, *config}
    return {k: v for k, v in (_AS_BEFORE | config | unlimited).items() if k in known} | {
        "algo": algo
    }


def current_request(request: dict[str, Any]) -> dict[str, Any]:
    """The content of the request.json of `verify` or `tune`. The first format has no identity."""
    return request | {"identity": None} if request.get("format_version") == 1 else request


def current_verdict(verdict: dict[str, Any]) -> dict[str, Any]:
    """A stored verdict, with None or nothing for whatever its release did not judge or keep."""
    unknown = dict.fromkeys(
        ("claim", "test", "command", "mean_action", "environment", "controller")
    )
    notes: dict[str, Any] = {name: [] for name in ("flaws", "warnings", "silent_costs")}
    verdict = unknown | notes | {"ways_of_acting": 2, "approximate": False} | verdict
    if environment := verdict["environment"]:
        # Format 4 gave the starts of some modules' hashes in a sentence.
        hashes = re.findall(r"([^\s,]+) \(SHA-256 (\w+)\)", environment.get("package", ""))
        verdict["environment"] = {"files": dict(hashes)} | environment
    rest = {"return_at_rest": verdict.get("return_at_rest")}
    return verdict | {"seeds": [rest | seed for seed in verdict["seeds"]]}


def current_arrays(arrays: Mapping[str, Any], has_dial: bool) -> dict[str, Any]:
    """A checkpoint's arrays under their current names. One array once served two ends."""
    names = _RENAMED_ARRAYS | {"actors-budget": "actors-condition" if has_dial else "actors-carry"}
    return {names.get(name, name): array for name, array in arrays.items()}


def policy_kind(arrays: Collection[str]) -> dict[str, bool]:
    """Formats 1 and 2 did not describe their policy, but the names of its arrays tell."""
    return {
        "squashed": "learner-policy-params-log_std" not in arrays,
        "budget": "learner-policy-budget-size" in arrays,
        "dial": False,
    }
