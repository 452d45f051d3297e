"""Copies of a Gymnasium object, and the evidence that they are the same environment."""

import copy
import dis
import functools
import gc
import random
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from evo_jax.errors import InputError

_PLAIN = (bool, int, float, str, np.number)
_STEPS = 120
# Noise alone moves a value the same way in all of this many trials once in 500 million.
_TRIALS = 30
_FIX = "Pass a function that makes a new environment, and not the object."


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps."""
    while env is not None:
        yield env
        env = getattr(env, "__dict__", {}).get("env")


def _deep_copy(env: Any) -> tuple[Any, dict[int, Any]]:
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


def _reseed(copied: Any, number: int) -> None:
    """Copies of one generator would all play the same episodes, which are no independent sample."""
    if isinstance(copied, np.random.Generator):
        bits = copied.bit_generator
        bits.state = type(bits)([int(copied.integers(2**31)), number]).state
    elif isinstance(copied, np.random.RandomState):
        copied.seed([copied.randint(2**31), number])
    elif isinstance(copied, random.Random):
        copied.seed(copied.getrandbits(31) + (number << 31))


def _referents(item: Any) -> list[Any]:
    """What code that holds `item` can read. Of a module, only the names that its functions use."""
    if isinstance(item, types.FunctionType):
        codes = [item.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        steps = (step for code in codes for step in dis.get_instructions(code))
        found = [item.__globals__.get(s.argval) for s in steps if s.opname == "LOAD_GLOBAL"]
        return [*found, item.__closure__, item.__defaults__, item.__kwdefaults__]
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


def _differ(first: Callable[[], np.ndarray], second: Callable[[], np.ndarray]) -> bool:
    """Whether some value is larger in one than in the other every time, which noise is not."""
    signs = None
    for trial in range(_TRIALS):
        a, b = (first(), second()) if trial % 2 else (second(), first())[::-1]
        size = min(len(a), len(b))
        a, b = np.nan_to_num(a[:size], nan=1e30), np.nan_to_num(b[:size], nan=1e30)
        now = np.sign(a - b) * ~np.isclose(a, b, rtol=1e-5, atol=1e-8)
        signs = now if signs is None else signs[:size] * (signs[:size] == now[: len(signs)])
        if not signs.any():
            return False
    return True


def _play(env: Any, neighbour: Any = None, push: float = 0.0) -> np.ndarray:
    """All values of a fixed episode, while any `neighbour` takes the action `push` in turn."""
    rng, values = np.random.default_rng(0), [env.reset(0)]
    if neighbour:
        neighbour.reset(1)
    for step in range(min(_STEPS, env.spec.max_episode_steps)):
        drift = (1.0, -1.0, 0.0)[3 * step // _STEPS]
        if neighbour and any(neighbour.step(neighbour.scaled(push))[3:]):
            neighbour = None
        outcome = env.step(env.scaled(drift + rng.uniform(-0.5, 0.5, env.spec.action_size)))
        values.append(np.hstack(outcome))
        if any(outcome[3:]):
            break
    return np.concatenate(values)


def act_apart(one: Any, other: Any) -> bool:
    """Whether two environments play the same episode differently, by more than noise."""
    return _differ(functools.partial(_play, one), functools.partial(_play, other))


def check_apart(env: Any, neighbour: Any, fix: str) -> None:
    """Both are a `Single`."""
    if _differ(*(functools.partial(_play, env, neighbour, push) for push in (-1.0, 1.0))):
        raise InputError(f"stepping one copy of the environment changes another. {fix}")


def copier(env: Any, adapt: Callable[[Any], Any]) -> Callable[[int], Any]:
    """A function that makes the numbered copies of `env`, once copies are shown to act as it does.

    `adapt` makes a `Single` of an environment.
    """
    template = _deep_copy(env)[0]
    duplicate, memo = _deep_copy(env)
    shared = [(item, _contents(item)) for item in _shared(duplicate, memo)]
    original, first = adapt(env), adapt(duplicate)
    unlike = act_apart(original, first)
    own = {id(layer) for layer in layers(env)}
    if any(id(item) in own or _contents(item) != before for item, before in shared):
        raise InputError(
            "a copy of the environment still reads the original, through a closure or a global "
            f"name. {_FIX}"
        )
    if unlike:
        raise InputError(f"a copy of the environment does not act as the original does. {_FIX}")

    def make(number: int) -> Any:
        new, copied = _deep_copy(template)
        for item in copied.values():
            _reseed(item, number)
        return new

    check_apart(first, adapt(make(0)), _FIX)
    return make
