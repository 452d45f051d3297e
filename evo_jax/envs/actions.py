"""Checks and draws actions of any Gymnasium space, which is read by its attributes. No JAX."""

import copy
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from evo_jax.envs.masks import Masks
from evo_jax.envs.spaces import choices_of

# An action may pass a bound by this share of the bound's size, which is float32's rounding.
BOUND_TOLERANCE = 1e-6
SHORT_VECTOR = 64  # Up to this many numbers, plain Python tests them faster than NumPy does.


class IllegalAction(ValueError):
    """What is wrong with an action, as words that can follow "the controller returned"."""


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
    if (np.abs(array - inside) > BOUND_TOLERANCE * np.abs(inside)).any():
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
    parts: Any = getattr(space, "spaces", None)
    if isinstance(parts, Mapping):
        if not isinstance(action, Mapping) or set(action) != set(parts):
            raise IllegalAction(f"{action!r}, and not a dictionary with the keys {list(parts)}")
        return {key: legal(part, action[key]) for key, part in parts.items()}
    if isinstance(parts, tuple) and type(space).__name__ != "OneOf":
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


def draw(
    space: Any, rng: np.random.Generator, mask: Any = None, push: float = 0.0, spread: float = 1.0
) -> Any:
    """A random action. In a box, whose bounds count as ±1, it is within `spread` of `push`."""
    masks = Masks(space)
    flags = np.ones(masks.size) if mask is None or not masks.size else masks.checked(mask)
    return _drawn(space, rng, iter(np.split(flags, masks.starts[1:])), push, spread)


def _drawn(
    space: Any, rng: np.random.Generator, allowed: Iterator[np.ndarray], push: float, spread: float
) -> Any:
    if hasattr(space, "low"):
        unit = np.clip(push + spread * rng.uniform(-1, 1, space.shape), -1, 1)
        low, high = np.asarray(space.low, float), np.asarray(space.high, float)
        low = np.where(low > -1e30, low, np.minimum(high, 1) - 2)
        high = np.where(high < 1e30, high, np.maximum(low, -1) + 2)
        value = (high + low) / 2 + (high - low) / 2 * unit
        value = value if space.dtype.kind == "f" else np.rint(value)
        return np.asarray(np.clip(value, low, high), space.dtype)
    if (choices := choices_of(space)) is not None:
        drawn = [rng.choice(np.flatnonzero(next(allowed))) for _ in range(choices.nvec.size)]
        return legal(space, choices.start + np.reshape(drawn, space.shape))
    parts: Any = getattr(space, "spaces", None)
    if isinstance(parts, Mapping):
        return {key: _drawn(part, rng, allowed, push, spread) for key, part in parts.items()}
    if isinstance(parts, tuple) and type(space).__name__ != "OneOf":
        return tuple(_drawn(part, rng, allowed, push, spread) for part in parts)
    (own := copy.deepcopy(space)).seed(int(rng.integers(2**31)))
    return own.sample()
