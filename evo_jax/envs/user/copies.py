"""Copies of a Gymnasium object, and the evidence that they are the same environment."""

import copy
import dis
import gc
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from evo_jax.envs.user.checks import layers
from evo_jax.errors import InputError

_PLAIN = (bool, int, float, str, np.number)
_STEPS, _NEIGHBOUR_RESTART = 120, 5
# Noise alone moves a value the same way in all of this many trials once in 500 million.
_TRIALS = 30
_FIX = "Pass a function that makes a new environment, and not the object."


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


def _differ(first: Callable[[int], np.ndarray], second: Callable[[int], np.ndarray]) -> bool:
    """Whether some value is larger in one than in the other for every seed, which noise is not."""
    signs = None
    for trial in range(_TRIALS):
        a, b = (first(trial), second(trial)) if trial % 2 else (second(trial), first(trial))[::-1]
        size = min(len(a), len(b))
        a, b = np.nan_to_num(a[:size], nan=1e30), np.nan_to_num(b[:size], nan=1e30)
        now = np.sign(a - b) * ~np.isclose(a, b, rtol=1e-5, atol=1e-8)
        signs = now if signs is None else signs[:size] * (signs[:size] == now[: len(signs)])
        if not signs.any():
            return False
    return True


def play(env: Any, seed: int, neighbour: Any = None, push: float = 0.0) -> np.ndarray:
    """The observations, rewards, costs and flags of a short episode of fixed actions, joined.

    Any `neighbour` takes the action `push` before each step, and is also reset once on the way.
    """
    rng, values = np.random.default_rng(0), [env.reset(seed)]
    for step in range(min(_STEPS, env.spec.max_episode_steps)):
        # Each push lasts twice as long as the last, so that episodes of any length meet all three.
        drift = (0.0, 1.0, -1.0)[(step + 1).bit_length() % 3]
        if neighbour and step in (0, _NEIGHBOUR_RESTART):
            neighbour.reset(_TRIALS + seed)
        if neighbour and any(neighbour.step(neighbour.scaled(push))[3:]):
            neighbour = None
        outcome = env.step(env.scaled(drift + rng.uniform(-0.5, 0.5, env.spec.action_size)))
        values.append(np.hstack(outcome))
        if any(outcome[3:]):
            break
    return np.concatenate(values)


def act_apart(one: Any, other: Any) -> bool:
    """Whether two environments play the same episodes differently, by more than noise."""
    return _differ(lambda seed: play(one, seed), lambda seed: play(other, seed))


def check_apart(env: Any, neighbour: Any, fix: str) -> None:
    """Refuse two `Single` environments if one's actions, or its mere stepping, change the other."""

    def beside(push: float) -> Callable[[int], np.ndarray]:
        return lambda seed: play(env, seed, neighbour, push)

    if _differ(beside(-1.0), beside(1.0)) or _differ(beside(1.0), lambda seed: play(env, seed)):
        raise InputError(f"stepping one copy of the environment changes another. {fix}")


def copier(env: Any, adapt: Callable[[Any], Any]) -> Callable[[], Any]:
    """A function that makes copies of `env`, once copies are shown to act as it does.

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

    def make() -> Any:
        return _deep_copy(template)[0]

    check_apart(first, adapt(make()), _FIX)
    return make
