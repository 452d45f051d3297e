"""Recognises Gymnasium wrappers that make our episodes differ from the user's own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from unittest import mock

from evo_jax.envs.source import Findings
from evo_jax.envs.user.checks import layers

if TYPE_CHECKING:
    from evo_jax.envs.user.gymnasium import Single

_STEPS = 30
_DROPS_COSTS = (
    "takes several steps for one action, and reports only one step's cost. Remove it, and use "
    "--action_repeat, which adds the costs up."
)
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


def _inner_costs(env: "Single", inner: Any) -> list[tuple[list[Any], Any]]:
    """For some steps of `env`: the costs of the steps that its layer `inner` took, and its own."""
    step, calls = inner.step, []

    def recorded(*arguments: Any, **keywords: Any) -> Any:
        result = step(*arguments, **keywords)
        reports = isinstance(result, tuple) and result and isinstance(result[-1], dict)
        if reports and len(result) == 6:
            calls.append(result[2])
        elif reports and "cost" in result[-1]:
            if not isinstance(result[-1]["cost"], Mapping):
                # A marked cost shows what becomes of it, even where no real one occurs.
                result = *result[:-1], result[-1] | {"cost": 1.0}
            calls.append(result[-1]["cost"])
        return result

    steps = []
    env.reset(0)
    with mock.patch.object(inner, "step", recorded):
        for count in range(min(_STEPS, env.spec.max_episode_steps)):
            *_, cost, terminated, truncated = env.step(env.scaled((-1.0) ** (count // 10)))
            steps.append((calls.copy(), cost))
            calls.clear()
            if terminated or truncated:
                break
    return steps


def _drops_costs(env: "Single", wrapper: Any) -> bool:
    """Whether `wrapper` hides several costly steps behind the cost of one."""
    if not (hasattr(wrapper.env, "step") and hasattr(wrapper.env, "__dict__")):
        return False
    repeated = [(inner, cost) for inner, cost in _inner_costs(env, wrapper.env) if len(inner) > 1]
    if env.spec.cost_names:
        return bool(repeated) and type(wrapper).__module__.startswith("gymnasium.")
    numbers = [(inner, cost) for inner, cost in repeated if not isinstance(inner[0], Mapping)]
    return any(0 < cost == inner[-1] < sum(inner) for inner, cost in numbers)


def wrapper_findings(env: "Single") -> Findings:
    """What is wrong with the wrappers of `env`, each by its name."""
    flaws, cautions = [], []
    for wrapper in list(layers(env.env))[:-1]:
        name, own = type(wrapper).__name__, vars(wrapper)
        kinds = {kind.__name__.lower() for kind in type(wrapper).__mro__}
        if "obs_rms" in own and own.get("_update_running_mean", True):
            flaws.append(f"The wrapper {name} {_KEEPS_STATISTICS}")
        elif any("autoreset" in kind for kind in kinds):
            flaws.append(f"The wrapper {name} {_RESETS}")
        elif "return_rms" in own:
            cautions.append(f"The wrapper {name} {_SCALES_REWARDS}")
        elif _drops_costs(env, wrapper):
            flaws.append(f"The wrapper {name} {_DROPS_COSTS}")
    return Findings(tuple(flaws), tuple(cautions))
