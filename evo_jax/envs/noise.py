"""The noise of an episode's actions, which follows from a seed and the step. Imports no JAX."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Array = Any

_NOISE_STEPS = 128  # A plain loop draws its noise for this many steps at a time.


def mixed(bits: Array) -> Array:
    """MurmurHash3's mixing of unsigned 32-bit numbers, in NumPy or JAX."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def action_noise(erfinv: Callable[[Array], Array], seed: Array, step: Array, size: int) -> Array:
    """Standard normal noise [n, size] for the steps `step` [n] of episodes with the `seed` [n].

    It is a hash of the two, so it is the same on the host and on any device, at any width.
    `erfinv` is SciPy's or JAX's inverse error function.
    """
    counters = step.astype(np.uint32)[:, None] * np.uint32(size) + np.arange(size, dtype=np.uint32)
    bits = mixed(seed[:, None] + mixed(counters + np.uint32(1)))
    uniform = ((bits >> 9).astype(np.float32) + 0.5) / 2**22 - 1  # In (-1, 1), exactly.
    return np.float32(math.sqrt(2)) * erfinv(uniform)


def noises(seed: int, size: int) -> Iterator[np.ndarray | None]:
    """The `action_noise` [size] of one episode, step after step."""
    if not size:
        yield from itertools.repeat(None)
    from scipy.special import erfinv  # Most workers need no noise, and start faster without it.

    for first in itertools.count(0, _NOISE_STEPS):
        steps = np.arange(first, first + _NOISE_STEPS)
        yield from action_noise(erfinv, np.array([seed], np.uint32), steps, size)
