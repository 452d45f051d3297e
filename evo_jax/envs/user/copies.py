"""Training's copies of a Gymnasium object, and the evidence that they are the same environment."""

import copy
import gc
import types
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from evo_jax.envs.user.checks import layers
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.user.trials import check_apart, differ, trial
from evo_jax.errors import InputError

_PLAIN = (bool, int, float, str, np.number)
_FIX = "Pass a function that makes a new environment, and not the object."


def deep_copy(env: Any) -> tuple[Any, dict[int, Any]]:
    """A copy, and each copied object by its original's id.

    Gymnasium's EzPickle would build a layer anew from its constructor's arguments, and lose every
    later change. Such a layer is copied by its attributes, or failing that its plain ones.
    """
    rebuilt = [layer for layer in layers(env) if hasattr(layer, "_ezpickle_args")]
    try:
        memo = {id(layer): object.__new__(type(layer)) for layer in rebuilt}
        for layer in rebuilt:
            vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    except Exception:
        memo = {}
        for layer in rebuilt:
            plain = {name: v for name, v in vars(layer).items() if isinstance(v, _PLAIN)}
            vars(copy.deepcopy(layer, memo)).update(plain)
    return copy.deepcopy(env, memo), memo


def _referents(item: Any) -> list[Any]:
    """What code that holds `item` can read. Of a module, only the names that its functions use."""
    if isinstance(item, types.FunctionType):
        return [
            *map(item.__globals__.get, item.__code__.co_names),
            item.__closure__,
            item.__defaults__,
            item.__kwdefaults__,
        ]
    if isinstance(item, type):
        return [*vars(item).values(), *item.__bases__] if hasattr(item, "step") else []
    return [] if isinstance(item, types.ModuleType | types.FrameType) else gc.get_referents(item)


def _shared(duplicate: Any, memo: dict[int, Any]) -> Iterator[Any]:
    """The original's objects that the copy still reads, though it has its own."""
    seen: dict[int, Any] = {}
    waiting = [duplicate]
    while waiting and len(seen) < 200_000:
        item = waiting.pop()
        if id(item) not in seen:
            seen[id(item)] = item
            if memo.get(id(item), item) is not item:
                yield item
            else:
                waiting += _referents(item)


def _contents(item: Any) -> Any:
    """Enough of an object to see that stepping changed it."""
    values = item if isinstance(item, dict | list) else getattr(item, "__dict__", [item])
    values = values.values() if isinstance(values, dict) else values
    values = [item.qpos] if hasattr(item, "qpos") else values  # MuJoCo's data has no __dict__.
    return [np.asarray(v).tobytes() for v in values if isinstance(v, (*_PLAIN, np.ndarray))]


def check_copies(original: PlainCopy, steps: int, seeds: int) -> None:
    """Refuse an environment whose copies do not act as it does, each by itself.

    The trials last `steps` steps, and their seeds are below `seeds`.
    """
    env = original.env
    duplicate, memo = deep_copy(env)
    shared = [(item, _contents(item)) for item in _shared(duplicate, memo)]
    first = PlainCopy(duplicate, original.bounds, original.names)
    first.may_fail = original.may_fail
    unlike = differ(partial(trial, original, steps), partial(trial, first, steps), seeds)
    own = {id(layer) for layer in layers(env)}
    if any(id(item) in own or _contents(item) != before for item, before in shared):
        raise InputError(
            "a copy of the environment still reads the original, through a closure or a global "
            f"name. {_FIX}"
        )
    if unlike:
        raise InputError(f"a copy of the environment does not act as the original does. {_FIX}")
    second = PlainCopy(deep_copy(env)[0], original.bounds, original.names)
    check_apart(first, second, steps, seeds, _FIX)
