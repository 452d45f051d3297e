"""Short episodes of fixed actions, which try a Gymnasium environment before it is used. No JAX."""

import itertools
import random
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from evo_jax.envs.actions import draw
from evo_jax.envs.live import Outcome, numbers
from evo_jax.envs.spec import RESET_SEEDS
from evo_jax.envs.user.generators import generator_states, own_generators, seed_generators
from evo_jax.envs.user.plain import PlainCopy, bounded_action_space
from evo_jax.errors import InputError, blamed

MOST_STEPS, MOST_GROUPS, _GROUP_SECONDS = 120, 1000, 5.0
_NEIGHBOUR_RESTART = 5
# Noise alone moves a value the same way in all of this many trials once in 500 million.
_TRIALS = 30
_STARTS, _FEWEST_DISTINCT = 8, 5

# Plays the trial that a seed selects, and returns all its numbers.
Trial = Callable[[int], np.ndarray]


def trial_action(
    copy: PlainCopy, rng: np.random.Generator, push: float = 0.0, spread: float = 1.0
) -> Any:
    """A random action that `copy` allows now."""
    return draw(bounded_action_space(copy.env), rng, copy.mask(), push, spread)


def trial_steps(copy: PlainCopy, steps: int) -> Iterator[Outcome]:
    """Go on with an episode for at most `steps` steps, with the same actions every time."""
    rng = np.random.default_rng(0)
    for step in range(steps):
        # Each push lasts twice as long as the last, so that episodes of any length meet all three.
        push = (0.0, 1.0, -1.0)[(step + 1).bit_length() % 3]
        try:
            outcome = copy.step(trial_action(copy, rng, push, spread=0.5))
        except Exception as error:
            if isinstance(error, InputError) or not copy.may_fail:
                raise
            return
        yield outcome
        if outcome.terminated or outcome.truncated:
            return


def trial(
    copy: PlainCopy, steps: int, seed: int, neighbour: PlainCopy | None = None, push: float = 0.0
) -> np.ndarray:
    """The observations, rewards, costs and flags of a trial episode, joined.

    Any `neighbour` takes the action `push` before each step, and is also reset once on the way.
    """
    values, outcomes = [numbers(copy.reset(seed)[0])], trial_steps(copy, steps)
    rng = np.random.default_rng(int(push > 0))
    for step in itertools.count():
        if neighbour and step in (0, _NEIGHBOUR_RESTART):
            neighbour.reset(seed + 1)
        try:
            if neighbour and any(neighbour.step(trial_action(neighbour, rng, push, spread=0))[3:5]):
                neighbour = None
        except Exception:
            if not copy.may_fail:
                raise
            neighbour = None
        if (outcome := next(outcomes, None)) is None:
            break
        values.append(numbers(outcome[:5]))
    return np.concatenate(values)


def differ(first: Trial, second: Trial, seeds: int = RESET_SEEDS) -> bool:
    """Whether some value is larger in one than in the other for every seed, which noise is not."""
    signs = None
    for number in range(_TRIALS):
        seed = number % max(seeds - 1, 1)
        a, b = (first(seed), second(seed)) if number % 2 else (second(seed), first(seed))[::-1]
        size = min(len(a), len(b))
        a, b = np.nan_to_num(a[:size], nan=1e30), np.nan_to_num(b[:size], nan=1e30)
        now = np.sign(a - b) * ~np.isclose(a, b, rtol=1e-5, atol=1e-8)
        signs = now if signs is None else signs[:size] * (signs[:size] == now[: len(signs)])
        if not signs.any():
            return False
    return True


def check_apart(copy: PlainCopy, neighbour: PlainCopy, steps: int, seeds: int, fix: str) -> None:
    """Refuse two copies if one's actions, or its mere stepping, change the other."""

    def beside(other: PlainCopy | None, push: float) -> Trial:
        return lambda seed: trial(copy, steps, seed, other, push)

    pushed = beside(neighbour, 1.0)
    if differ(beside(neighbour, -1.0), pushed, seeds) or differ(pushed, beside(None, 0), seeds):
        raise InputError(f"stepping one copy of the environment changes another. {fix}")


def check_seeds(copy: PlainCopy, seeds: int) -> None:
    """Refuse an environment whose reset takes the seed 0, but not all seeds below `seeds`."""
    try:
        copy.reset(seeds - 1)
        return
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    taken, refused = 0, seeds - 1
    while refused - taken > 1:
        try:
            copy.reset(middle := (taken + refused) // 2)
            taken = middle
        except Exception:
            refused = middle
    raise InputError(
        f"the environment's reset refuses the seed {seeds - 1} ({cause}). If its seeds number its "
        f"scenarios, give --reset_seeds={refused} to draw them from 0 to {taken}."
    )


def starts(copy: PlainCopy, first_seed: int, seeds: int) -> Iterator[Any]:
    """The first observations of eight episodes, whose seeds count up from `first_seed`."""
    for seed in range(first_seed, first_seed + _STARTS):
        yield copy.reset(seed % seeds)[0]


def starts_in_order(first: list[np.ndarray], other: PlainCopy, seeds: int) -> bool:
    """Whether a new copy goes through the `first` starts of another, though its seeds differ."""
    if len({start.tobytes() for start in first}) < _FEWEST_DISTINCT:
        return False
    second = map(numbers, starts(other, seeds // 2 or 1, seeds))
    return seeds > 1 and all(map(np.array_equal, first, second))


def draws_from_seed(copy: PlainCopy, steps: int) -> bool:
    """Whether a trial episode draws from a generator whose numbers depend on the reset's seed."""

    def states_after_draws(seed: int) -> set[Any]:
        held = own_generators(copy.env)
        seed_generators(held, seed)
        reseeded = np.random.default_rng(seed), np.random.RandomState(seed), random.Random(seed)
        untouched = generator_states([*held, *reseeded])
        trial(copy, steps, seed)
        return set(generator_states(own_generators(copy.env))) - set(untouched)

    drawn = states_after_draws(0)
    return bool(drawn) and drawn != states_after_draws(1)


def check_info(copy: PlainCopy, keys: tuple[str, ...], steps: int) -> None:
    """Refuse `keys` that the `info` of three trial episodes of up to `steps` steps never holds."""
    seen: dict[str, None] = {}
    with blamed("the environment's step"):
        for _ in range(3):
            seen |= dict.fromkeys(copy.reset(0)[1])
            for outcome in trial_steps(copy, steps):
                seen |= dict.fromkeys(outcome.info)
                if seen.keys() >= set(keys):
                    return
    refuse_missing_keys(keys, list(map(str, seen)))


def check_groups(values: Iterable[Any], key: str) -> None:
    """Refuse a `key` for `--by` whose `values`, in one episode after another, make too many groups.

    The count ends once most values are repeats, or after some seconds. Real numbers go into bins.
    """
    groups, deadline = set(), time.monotonic() + _GROUP_SECONDS
    for count, value in enumerate(values):
        groups.add(str(value))
        if len(groups) > MOST_GROUPS:
            raise InputError(
                f"--by={key} makes over {MOST_GROUPS:,} groups. Put a coarser value into info, or "
                "follow this one with --watch."
            )
        if np.asarray(value).dtype.kind == "f" and not np.ndim(value):
            return
        if count > 2 * len(groups) + 4 or time.monotonic() > deadline:
            return


def first_values(copy: PlainCopy, key: str, seeds: int) -> Iterator[Any]:
    """The value that `info` has for `key` after the first step of one episode after another."""
    for seed in range(seeds):
        info = copy.reset(seed)[1]
        yield {**info, **next((one.info for one in trial_steps(copy, 1)), {})}.get(key)


def refuse_missing_keys(keys: tuple[str, ...], known: list[str]) -> None:
    """Raise an `InputError` if one of the `keys` of `--by` or `--watch` is not `known`."""
    if missing := [key for key in keys if key not in known]:
        holds = f"It holds: {', '.join(known)}." if known else "This environment has no info."
        raise InputError(
            f"--by and --watch name keys of the environment's info, which has no {missing[0]!r}. "
            f"{holds}"
        )
