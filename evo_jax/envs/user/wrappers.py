"""Recognises wrappers that hide costs, or that make our episodes differ from the user's own."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from evo_jax.envs.findings import Findings
from evo_jax.envs.live import numbers
from evo_jax.envs.user.checks import layers
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.user.trials import trial_steps
from evo_jax.envs.vector.first_copy import FirstCopy
from evo_jax.envs.vector.info import mapped

_KEEPS_STATISTICS = (
    "keeps running statistics, which would be in neither the run nor its export. Remove it: "
    "--normalize_obs does its job, and is on by default."
)
_RESETS = (
    "resets the environment inside a step, which can lose an episode's last cost. Remove it: each "
    "of the --num_envs copies is reset for you."
)
_SCALES_REWARDS = (
    "rescales rewards, so the returns shown are not the task's own. Remove it: "
    "--normalize_values does its job, and is on by default."
)
_STEPS = 12
_MARK = 1009.0  # No real cost is likely to be this, or a little more or less.


def dropping(key: str) -> str:
    """What is wrong with a wrapper that drops steps' values of `key`, as words after its name."""
    fix = "add the costs up" if key == "cost" else "report an array of every step's value"
    return (
        f"takes several steps for one action, and reports only one step's {key}. Make it {fix}, "
        "or remove it and use --action_repeat, which misses no step."
    )


class Marks:
    """Stand-ins for the costs of the steps that a wrapper takes inside one step of its own.

    They rise within one outer step and fall within the next. A wrapper that reports the mark at the
    same place both times has dropped the others. One that reports their sum or maximum has not.
    """

    def __init__(self) -> None:
        self._given: list[float] = []
        self._direction = 1
        self._kept: list[set[int]] = []

    def in_place_of(self, cost: Any) -> Any:
        """The next inner step's mark, in the form of its real `cost`."""
        self._given.append(mark := _MARK + self._direction * (len(self._given) + 1) ** 2)
        return mapped(lambda one: np.full(np.shape(one), mark) if np.ndim(one) else mark, cost)

    def reported(self, cost: Any) -> None:
        """End an outer step, which reported `cost`."""
        if len(self._given) > 1:
            kept = {i for i, mark in enumerate(self._given) if mark in numbers(cost)}
            self._kept.append(kept if len(kept) < len(self._given) else set())
            self._direction *= -1
        self._given = []

    @property
    def dropped(self) -> bool:
        """Whether two outer steps in a row kept the same inner step's cost alone."""
        return any(a & b for a, b in zip(self._kept, self._kept[1:], strict=False))


def on_key(step: Callable[..., Any], key: str, change: Callable[[Any], Any]) -> Callable[..., Any]:
    """A Gymnasium `step`, with `change` applied to any cost or signal that it reports as `key`."""

    def changed(*arguments: Any, **keywords: Any) -> Any:
        result = step(*arguments, **keywords)
        if not (isinstance(result, tuple) and result and isinstance(result[-1], dict)):
            return result
        if len(result) == 6 and key == "cost":
            return *result[:2], change(result[2]), *result[3:]
        if key in result[-1]:
            return *result[:-1], result[-1] | {key: change(result[-1][key])}
        return result

    return changed


def _drops(copy: PlainCopy, wrapper: Any, key: str, steps: int) -> bool:
    """Whether `wrapper` hides several steps behind one step's `key`."""
    if not (hasattr(wrapper.env, "step") and hasattr(wrapper.env, "__dict__")):
        return False
    marks, inner_steps = Marks(), []

    def marked(cost: Any) -> Any:
        inner_steps.append(cost)
        return marks.in_place_of(cost)

    def read(cost: Any) -> Any:
        marks.reported(cost)
        return inner_steps[-1] if inner_steps else cost  # The outer layers see a real cost.

    with (
        mock.patch.object(wrapper.env, "step", on_key(wrapper.env.step, key, marked)),
        mock.patch.object(wrapper, "step", on_key(wrapper.step, key, read)),
    ):
        for _ in range(2):  # An episode may be a single step.
            copy.reset(0)
            if len(list(trial_steps(copy, min(steps, _STEPS)))) > 1:
                break
    return marks.dropped


def wrapper_findings(copy: PlainCopy, steps: int, keys: tuple[str, ...]) -> Findings:
    """What is wrong with the wrappers of `copy`, each by its name, in trials of `steps` steps.

    `keys` are those of `info` that count.
    """
    flaws, warnings = [], []
    for wrapper in list(layers(copy.env))[isinstance(copy.env, FirstCopy) : -1]:
        name, own = type(wrapper).__name__, vars(wrapper)
        kinds = {kind.__name__.lower() for kind in type(wrapper).__mro__}
        if "obs_rms" in own and own.get("_update_running_mean", True):
            flaws.append(f"The wrapper {name} {_KEEPS_STATISTICS}")
        elif any("autoreset" in kind for kind in kinds):
            flaws.append(f"The wrapper {name} {_RESETS}")
        elif "return_rms" in own:
            warnings.append(f"The wrapper {name} {_SCALES_REWARDS}")
        else:
            dropped = (key for key in keys if _drops(copy, wrapper, key, steps))
            flaws += [f"The wrapper {name} {dropping(key)}" for key in dropped]
    return Findings(tuple(flaws), tuple(warnings))
