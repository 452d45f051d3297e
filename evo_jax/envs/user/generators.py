"""The random generators that a user's environment may draw from, other than by its reset's seed."""

import contextlib
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MOST_OBJECTS, _LONGEST_CONTAINER = 2000, 200


def own_generators(env: Any) -> list[Any]:
    """The NumPy and Python generators among an object's attributes, nearest first."""
    seen, waiting = {id(env)}, [env]
    for item in waiting:
        if isinstance(item, (type, types.ModuleType, *_GENERATORS)) or len(seen) > _MOST_OBJECTS:
            continue
        parts = item if isinstance(item, dict | list | tuple) else getattr(item, "__dict__", ())
        if len(parts) <= _LONGEST_CONTAINER or parts is not item:
            for part in parts.values() if isinstance(parts, dict) else parts:
                if id(part) not in seen and not isinstance(part, int | float | str | np.ndarray):
                    seen.add(id(part))
                    waiting.append(part)
    stateless = random.SystemRandom
    return [x for x in waiting if isinstance(x, _GENERATORS) and not isinstance(x, stateless)]


def seed_generators(generators: list[Any], seed: int) -> None:
    """Give each of `generators`, and the two global ones, a stream of its own from `seed`."""
    for number, generator in enumerate([np.random, random, *generators], 1):
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)([seed, number]).state
        elif generator is random or isinstance(generator, random.Random):
            generator.seed(seed + (number << 32))
        else:
            generator.seed([seed, number])


def generator_states(generators: list[Any]) -> list[Any]:
    """Values that change whenever one of `generators`, or a global one, is drawn from."""

    def state(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return repr(generator.bit_generator.state)
        if generator is random or isinstance(generator, random.Random):
            return generator.getstate()
        _, words, *rest = generator.get_state()
        return words.tobytes(), *rest

    return [state(generator) for generator in (np.random, random, *generators)]


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    """Afterwards, put the global generators back as the user's program had them."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
