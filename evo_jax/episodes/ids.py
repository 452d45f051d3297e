"""An episode's random numbers, which follow from its stream and its id alone. Imports no JAX.

A stream is an endless list of independent episodes, and an id is a place in that list.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np

Array = Any


class Seeds(NamedTuple):
    """The ids of some episodes, with the seeds of their resets and of their actions' noise."""

    ids: Array
    reset: Array
    noise: Array


def stream_for(*purpose: str | int) -> int:
    """The number of a stream that serves this `purpose`, and no other."""
    return int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:6])


def seeds_of(stream: int, ids: Any, reset_seeds: int) -> Seeds:
    """The seeds of the episodes `ids` [n], by the SplitMix64 generator (Steele et al., 2014).

    Each reset's seed is uniform below `reset_seeds`.
    """
    ids = np.asarray(ids, np.int64)
    bits = (ids.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(stream)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> 31
    reset = (bits >> 32) * np.uint64(reset_seeds) >> 32
    return Seeds(ids, reset.astype(np.int64), bits.astype(np.uint32))
