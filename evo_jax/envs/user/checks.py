"""What every user's environment must satisfy, with messages that say what to change."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from evo_jax.envs.spec import LONGEST_EPISODE, UNBOUNDED, Spec
from evo_jax.envs.structure import Structure, is_flat
from evo_jax.envs.symmetry import Symmetry
from evo_jax.errors import InputError

STEPS_TO_END = 100_000
_LIMIT_FIX = (
    "An episode's cost needs an end. Set max_episode_steps: in the Spec of a JAX environment, with "
    "gymnasium.wrappers.TimeLimit, or as a Brax environment's episode_length."
)


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps, outermost first."""
    while env is not None:
        yield env
        env = getattr(env, "__dict__", {}).get("env")


def innermost(env: Any) -> Any:
    """The environment under all of its wrappers."""
    return [*layers(env)][-1]


def never_ends(steps: int) -> InputError:
    """The error for an environment without a time limit whose episode lasted `steps` steps."""
    return InputError(
        f"the environment has no time limit, and no episode ended in {steps:,} random steps. "
        f"{_LIMIT_FIX}"
    )


def step_limit(declared: Any) -> int:
    """A `declared` time limit as a number of steps. None stands for the longest that we count."""
    if declared is None:
        return LONGEST_EPISODE
    if not isinstance(declared, int | float | np.number) or not declared >= 1:
        raise InputError(f"the environment has no time limit (found {declared!r}). {_LIMIT_FIX}")
    return int(min(float(declared), LONGEST_EPISODE))


def checked_spec(
    observations: Structure,
    low: Any,
    high: Any,
    max_episode_steps: Any,
    symmetry: Any = None,
    actions: Structure = (),
) -> Spec:
    """The `Spec` of an environment with these spaces, or an `InputError`.

    Without `max_episode_steps`, the caller must show that episodes end by themselves.
    """
    low, high = np.asarray(low, float), np.asarray(high, float)
    if low.ndim != 1 or low.shape != high.shape or not low.size:
        raise InputError(
            f"the environment's action bounds have shapes {low.shape} and {high.shape}. "
            "Make actions one vector, with a lower and an upper bound for each entry."
        )
    is_whole = Spec(0, tuple(low), tuple(high), 0, action_structure=actions).is_whole
    if not ((low > -UNBOUNDED) & (high < UNBOUNDED) & (low < high + is_whole)).all():
        raise InputError(
            f"the environment's action bounds are {low} and {high}. "
            "Give finite bounds, each lower one under its upper one."
        )
    size, steps = sum(leaf.size for leaf in observations), step_limit(max_episode_steps)
    if symmetry is not None:
        _check_mirror(symmetry, size, len(low))
    obs_form, action_form = (() if is_flat(form) else form for form in (observations, actions))
    return Spec(
        size, tuple(low.tolist()), tuple(high.tolist()), steps, symmetry, obs_form, action_form
    )


def with_masks(spec: Spec) -> Spec:
    """The `spec` of an environment that has `action_masks()`, which only choices can obey."""
    if spec.is_whole.any() and not spec.choice_counts:
        raise InputError(
            "the environment has action_masks(), but its actions are a Box, which has no choices "
            "to mask. Make them Discrete or MultiDiscrete."
        )
    return dataclasses.replace(spec, masked=bool(spec.choice_counts))


def declared_symmetry(holders: Iterable[Any]) -> Symmetry | None:
    """The first attribute `symmetry` of an environment or its wrappers."""
    found = (getattr(holder, "symmetry", None) for holder in holders)
    return next((symmetry for symmetry in found if isinstance(symmetry, Symmetry)), None)


def _check_mirror(symmetry: Symmetry, observations: int, actions: int) -> None:
    for name, size in (("observation", observations), ("action", actions)):
        order, signs = (getattr(symmetry, f"{name}_{part}") for part in ("order", "signs"))
        reflect, values = getattr(symmetry, name), np.arange(1.0, size + 1)
        fits = sorted(order) == list(range(size)) and np.abs(signs).tolist() == [1] * size
        if not fits or (reflect(reflect(values)) != values).any():
            raise InputError(
                f"the symmetry's {name}_order and {name}_signs are no reflection of {size} "
                "entries. Give each entry a place and a sign of 1 or -1, so that twice undoes it."
            )
    side = np.array(symmetry.side)
    if len(side) != observations or not side.any() or (symmetry.observation(side) != -side).any():
        raise InputError(
            f"the symmetry's side must be {observations} weights, whose product with an "
            "observation changes sign in the mirror."
        )


def _form(value: Any) -> str:
    """A value's shape if it is made of real numbers, and otherwise its type."""
    if hasattr(value, "shape") and not hasattr(value, "__array__"):
        return f"shape {value.shape}"
    with contextlib.suppress(ValueError, TypeError):
        if (array := np.asarray(value)).dtype.kind not in "OUSc":
            return f"shape {array.shape}"
    return "no value" if value is None else f"a {type(value).__name__}"


def cost_names(cost: Any) -> tuple[str, ...]:
    """The names in a dictionary of costs, sorted. A single cost has none."""
    if not isinstance(cost, Mapping):
        return ()
    if not cost or not all(isinstance(name, str) and name.isidentifier() for name in cost):
        raise InputError(
            f"the environment's costs are named {list(cost)}. Give at least one, and make each "
            "name of letters, digits and underscores."
        )
    return tuple(sorted(cost))


def cost_values(xp: Any, names: tuple[str, ...], cost: Any) -> Any:
    """A step's cost as one number, or with `names` as a vector in their order."""
    if (found := cost_names(cost)) != names:
        before, now = (f"named {', '.join(x)}" if x else "a single number" for x in (names, found))
        raise InputError(
            f"the environment's costs were {before} on one step, and {now} on another. Give every "
            "cost on every step, as 0 where there is none."
        )
    if any(value is None for value in (cost.values() if names else [cost])):
        raise InputError("the environment's cost was None. Give 0 on a step that costs nothing.")
    if names:
        return xp.stack([xp.asarray(cost[name], float).reshape(()) for name in names])
    return xp.asarray(cost).reshape(())


def check_scalars(source: str, **scalars: Any) -> None:
    """Refuse what `source`, the reset or the step, returned, unless each value is one number."""
    if names := cost_names(cost := scalars.get("cost")):
        scalars |= {f"cost {name}": cost[name] for name in names if cost is not None}
        del scalars["cost"]
    for name, value in scalars.items():
        found, is_cost = _form(value), name.startswith("cost")
        if found != "shape ()" and not (is_cost and found == "shape (1,)"):
            fix = "Return one number."
            if is_cost and value is not None:
                fix = "Return one cost as a number, or several as a dictionary of numbers by name."
            raise InputError(f"the environment's {source} gave {found} for the {name}. {fix}")


def check_shapes(spec: Spec, source: str, obs: Any, **scalars: Any) -> None:
    """As `check_scalars`, and refuse a flat observation `obs` that is not of the spec's size."""
    if (found := _form(obs)) != (expected := f"shape {(spec.observation_size,)}"):
        raise InputError(
            f"the environment's {source} gave {found} for the observation. Return {expected}."
        )
    check_scalars(source, **scalars)
