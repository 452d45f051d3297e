"""Translates the spellings of earlier releases: their flags, their config.json and their arrays."""

import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

from evo_jax.config.algorithms import ALGORITHMS, best_learner
from evo_jax.config.declarations import declared
from evo_jax.config.values import NON_NEGATIVE, Choice, Whole, setting, switch
from evo_jax.errors import InputError

_LEARNERS = {"clipped": "target_ppo", "trust_region": "target_evo"}
_NO_EFFECT = "Accepted with a violation target, and has no effect."
RETIRED = {
    "rehearsals": setting(None, Whole(0, 10), _NO_EFFECT),
    "retry_starts": setting(None, switch, _NO_EFFECT),
    "action_penalty": setting(None, NON_NEGATIVE, _NO_EFFECT),
}
OLD_FLAGS = RETIRED | {
    "target_learner": setting(
        None,
        Choice("target learner", _LEARNERS),
        "clipped means --algo=target_ppo, and trust_region means --algo=target_evo.",
    )
}
# Flags that format 4 added. A user's algorithm may have had a setting of such a name, which wins.
LATER_FLAGS = frozenset(
    (
        *("controller", "controller_kwargs", "correction", "critic_only", "max_episodes"),
        *("memory", "network", "ray", "reset_seeds", "watch"),
    )
)
_RENAMED_ARRAYS = {
    "actors-env_state-spoilt": "actors-env_state-bad_start",
    "actors-env_state-batch-spoilt": "actors-env_state-batch-bad_start",
    "learner-policy-hold": "learner-exploration-hold",
    "learner-policy-settled": "learner-exploration-settled",
    "learner-steering-log_price": "learner-steering-log_multiplier",
}
# Earlier formats lack arrays whose names start so. A learner's start anew, and others as zeros.
LATER_ARRAYS = (
    "actors-cost_rounding",
    "actors-env_state-bad_start",
    "learner-cost_model-",
    "learner-running_variance",
)


def leaves_the_choice(given: Mapping[str, Any]) -> bool:
    """Whether parsed flags ask for a violation target, and leave its learner to us."""
    return given.get("algo", "evo") == "evo" and "violation_target" in given


def current_flags(given: Mapping[str, Any], usual: str | None = None) -> dict[str, Any]:
    """Parsed flags as this release spells them.

    A target with no `--algo`, or with `--algo=evo`, gets a target learner that reads all of the
    other flags. That is the `usual` one if possible, and by default the best.
    """
    flags = {name: value for name, value in given.items() if name not in OLD_FLAGS}
    if leaves_the_choice(given):
        flags["algo"] = _LEARNERS.get(given.get("target_learner", "")) or best_learner(flags, usual)
    algo = flags.get("algo", "evo")
    if algo not in ALGORITHMS:
        return dict(given)  # A user's algorithm may have its own settings of these names.
    for name in OLD_FLAGS.keys() & given.keys():
        if "violation_target" not in given:
            raise InputError(f"--{name} has no effect without --violation_target. Drop it.")
        if name == "target_learner" and _LEARNERS[given[name]] != algo:
            raise InputError(f"--target_learner={given[name]} conflicts with --algo={algo}.")
    return flags


def notices(given: Mapping[str, Any], algo: str) -> list[str]:
    """What to tell a user who gave these flags for `algo`."""
    retired = [name for name in RETIRED if given.get(name) is not None and algo in ALGORITHMS]
    return [f"--{name} no longer has an effect." for name in retired]


def current_config(config: Mapping[str, Any], job_settings: Collection[str]) -> dict[str, Any]:
    """The settings in a config.json of format 1 or 2, as the current format has them."""
    settings = dict(config)
    if settings.get("algo", "evo") == "evo" and settings.get("violation_target") is not None:
        # Format 1 had only the trust-region learner, and did not name it.
        settings["algo"] = _LEARNERS.get(settings.get("target_learner") or "", "target_evo")
    if (algorithm := ALGORITHMS.get(str(settings.get("algo")))) is None:
        return settings
    # EVO's runs listed the settings of its target learners too.
    read = {*job_settings, *declared(algorithm)}
    return {"compress_obs": False} | {k: v for k, v in settings.items() if k in read}


def with_old_fields(cls: Any, renamed: Mapping[str, str]) -> None:
    """Let the `NamedTuple` `cls` be made and changed by the old names of its `renamed` fields."""

    def translating(method: Any) -> Any:
        @functools.wraps(method)
        def call(*values: Any, **named: Any) -> Any:
            return method(*values, **{renamed.get(k, k): value for k, value in named.items()})

        return call

    cls.__new__, cls._replace = translating(cls.__new__), translating(cls._replace)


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


def files_in(package: str) -> dict[str, str]:
    """The files and the starts of their hashes, from an environment's `package` in format 4."""
    return dict(re.findall(r"([^\s,]+) \(SHA-256 (\w+)\)", package))
