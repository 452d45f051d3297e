"""Checks and draws actions of any Gymnasium space, which is read by its attributes. No JAX."""

import copy
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evo_jax.envs.masks import Masks
from evo_jax.envs.spaces import choices_of
from evo_jax.envs.spec import UNBOUNDED
from evo_jax.envs.structure import inner_spaces

SHORT_VECTOR = 64  # Up to this many numbers, plain Python tests them faster than NumPy does.


class IllegalAction(ValueError):
    """What is wrong with an action, as words that can follow "the controller returned"."""


def bound_slack(low: Any, high: Any) -> np.ndarray:
    """How far an action may pass its bounds, by a solver's or float32's rounding. It is clipped."""
    sizes = np.abs(np.array([low, high], float))
    size = np.where(sizes < UNBOUNDED, sizes, 1.0).max(axis=0)
    return 1e-6 * size


def inner_float32(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The widest float32 bounds that lie within `low` and `high`."""
    lower, upper = np.asarray(low, np.float32), np.asarray(high, np.float32)
    return (
        np.where(lower < np.asarray(low, float), np.nextafter(lower, upper), lower),
        np.where(upper > np.asarray(high, float), np.nextafter(upper, lower), upper),
    )


def _numbers(space: Any, action: Any) -> np.ndarray:
    """`action` as a finite array of the space's shape. One number may come in any shape."""
    try:
        array = np.asarray(action)
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise IllegalAction(f"a {type(action).__name__}, and not numbers of shape {space.shape}")
    if array.shape != space.shape:
        if not array.size == 1 == np.prod(space.shape):
            raise IllegalAction(f"shape {array.shape}, where actions have shape {space.shape}")
        array = array.reshape(space.shape)
    if not np.isfinite(array).all():
        raise IllegalAction(f"NaN or an infinite value: {array}")
    return array


def _whole(space: Any, array: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if ((array % 1 != 0) | (array < low) | (array > high)).any():
        raise IllegalAction(
            f"the illegal action {array}. Actions are whole numbers from {low} to {high}"
        )
    return array.astype(space.dtype)


def _real(space: Any, array: np.ndarray) -> np.ndarray:
    array = array.astype(
        np.result_type(array.dtype if array.dtype.kind == "f" else "f2", space.dtype)
    )
    if ((array >= space.low) & (array <= space.high)).all():
        return array
    inside = np.clip(array, space.low, space.high)
    if (np.abs(array - inside) > bound_slack(space.low, space.high)).any():
        raise IllegalAction(
            f"the illegal action {array}, which is outside the bounds {space.low} and "
            f"{space.high}. Clip its actions"
        )
    return np.asarray(inside)


def legal(space: Any, action: Any) -> Any:
    """`action` as the environment takes it. Raises `IllegalAction` if it is not in `space`.

    Real numbers keep any greater precision than the space's, as they would in the user's own loop.
    """
    if hasattr(space, "low"):
        array = _numbers(space, action)
        if space.dtype.kind == "f":
            return _real(space, array)
        return _whole(space, array, space.low, space.high)
    if (choices := choices_of(space)) is not None:
        first, counts = choices
        array = _whole(space, _numbers(space, action), first, first + counts - 1)
        return array if array.ndim else int(array)
    parts = inner_spaces(space)
    if isinstance(parts, Mapping):
        if not isinstance(action, Mapping) or set(action) != set(parts):
            raise IllegalAction(f"{action!r}, and not a dictionary with the keys {list(parts)}")
        return {key: legal(part, action[key]) for key, part in parts.items()}
    if isinstance(parts, tuple):
        if not isinstance(action, tuple | list) or len(action) != len(parts):
            raise IllegalAction(f"{action!r}, and not a tuple of {len(parts)} parts")
        return tuple(map(legal, parts, action))
    if not space.contains(action):
        raise IllegalAction(f"the illegal action {action!r}, which is not in {space}")
    return action


def checker(space: Any) -> Callable[[Any, Any], Any]:
    """`legal` for one `space`, as a function of an action and of any mask that it must obey.

    It passes a sound, short vector in a tenth of the time.
    """
    masks = Masks(space)

    def check_any(action: Any, mask: Any) -> Any:
        action = legal(space, action)
        if mask is not None and not masks.allow(mask, action):
            raise IllegalAction(f"the illegal action {action}, which action_masks() forbids")
        return action

    is_vector = hasattr(space, "low") and space.dtype.kind == "f" and len(space.shape) == 1
    if not is_vector or space.shape[0] > SHORT_VECTOR:
        return check_any
    low, high = (np.nan_to_num(bound).tolist() for bound in (space.low, space.high))
    shape, dtypes = space.shape, (space.dtype, np.dtype(float))

    def check(action: Any, mask: Any) -> Any:
        if type(action) is np.ndarray and action.shape == shape and action.dtype in dtypes:
            values = action.tolist()
            if all(map(operator.le, low, values)) and all(map(operator.le, values, high)):
                return action.copy()
        return legal(space, action)

    return check


def _each_part(space: Any, mask: Any, real: Callable, choice: Callable, other: Callable) -> Any:
    """An action that is put together from the parts of `space`.

    `real` maps a box's finite bounds to a value, `choice` maps a choice's values and those that
    `mask` allows to one of them, and `other` maps any other space to a member of it.
    """
    masks = Masks(space)
    flags = np.ones(masks.size) if mask is None or not masks.size else masks.checked(mask)
    allowed = iter(np.split(flags, masks.starts[1:]))

    def pick(first: int, flags: np.ndarray) -> int:
        return choice(first + np.arange(len(flags)), first + np.flatnonzero(flags))

    def action(space: Any) -> Any:
        if hasattr(space, "low"):
            low, high = np.asarray(space.low, float), np.asarray(space.high, float)
            low = np.where(low > -UNBOUNDED, low, np.minimum(high, 1) - 2)
            high = np.where(high < UNBOUNDED, high, np.maximum(low, -1) + 2)
            value = real(low, high) if space.dtype.kind == "f" else np.rint(real(low, high))
            return np.asarray(np.clip(value, low, high), space.dtype)
        if (choices := choices_of(space)) is not None:
            picks = [pick(first, next(allowed)) for first in np.ravel(choices.start)]
            return legal(space, np.reshape(picks, space.shape))
        if isinstance(parts := inner_spaces(space), Mapping):
            return {key: action(part) for key, part in parts.items()}
        return tuple(map(action, parts)) if isinstance(parts, tuple) else other(space)

    return action(space)


def _sampled(space: Any, seed: int) -> Any:
    (own := copy.deepcopy(space)).seed(seed)
    return own.sample()


def draw(
    space: Any, rng: np.random.Generator, mask: Any = None, push: float = 0.0, spread: float = 1.0
) -> Any:
    """A random action. In a box, whose bounds count as ±1, it is within `spread` of `push`."""

    def real(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        unit = np.clip(push + spread * rng.uniform(-1, 1, low.shape), -1, 1)
        return (high + low) / 2 + (high - low) / 2 * unit

    def other(space: Any) -> Any:
        return _sampled(space, int(rng.integers(2**31)))

    return _each_part(space, mask, real, lambda _, allowed: rng.choice(allowed), other)


def resting(space: Any, middle: bool, mask: Any = None) -> Any:
    """The `middle` action, or else the one nearest to zero. A choice is the nearest allowed one."""

    def choice(values: np.ndarray, allowed: np.ndarray) -> int:
        return allowed[np.abs(allowed - middle * ((values[0] + values[-1]) // 2)).argmin()]

    def real(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return middle * (low + high) / 2

    return _each_part(space, mask, real, choice, lambda space: _sampled(space, 0))
