"""Fresh episodes, step by step, with a snapshot of the simulator before each step."""

import functools
import heapq
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.envs.source import Source
from evo_jax.precision import in_float32
from evo_jax.training import rollout
from evo_jax.training.epoch import Episodes, split_keys
from evo_jax.training.sampling import check_ending, programs

_STREAM = 2
_CHUNK = 100


class Episode(NamedTuple):
    number: int  # Among those that were played.
    snapshots: Callable[[], list[Any]]  # Cut out of their batch only if they are needed.
    returns: np.ndarray  # So far, after each step.
    costs: np.ndarray
    diverged: bool

    @property
    def costly(self) -> np.ndarray:
        return np.diff(self.costs, prepend=0) > 0


@functools.partial(jax.jit, static_argnums=(0, 1))
@in_float32
def _proceed(env: BatchedEnv, steps: int, policy: Policy, carry: tuple) -> tuple:
    """Replaying an episode would not do: a last digit's difference grows into another path."""
    actors, (keys, noise_keys) = carry[0], split_keys(carry[1], 2)

    def step(actors: rollout.EnvStates, noise: jax.Array) -> tuple:
        after, batch = rollout.advance(env, policy, actors, noise)
        totals = Episodes._make(getattr(batch, name) for name in Episodes._fields)
        return after, jax.tree.map(lambda x: x[0], (getattr(actors.env_state, "inner", ()), totals))

    noise = rollout.draw_noise(noise_keys, steps, actors.obs.shape[1], env.spec.action_size)
    result: tuple = jax.lax.scan(step, actors, noise)
    return (result[0], keys), result[1]


def _states_of(chunks: list[Any], index: int, steps: int) -> list[Any]:
    rows = jax.tree.map(lambda *parts: np.concatenate([x[:, index] for x in parts]), *chunks)
    return [jax.tree.map(operator.itemgetter(step), rows) for step in range(steps)]


def _round(
    env: BatchedEnv, policy: Policy, carry: tuple, snapshot: Callable[[int], Any] | None
) -> tuple[Any, Callable[[int, int], list[Any]]]:
    """Each environment's first episode [time, environments], and a way to its snapshots."""
    ended, chunks, states = np.zeros(carry[0].obs.shape[1], bool), [], []
    taken: list[list[Any]] = [[] for _ in ended]
    while not ended.all():
        for index in np.flatnonzero(~ended) if snapshot else []:
            taken[index].append(snapshot and snapshot(int(index)))
        carry, seen = _proceed(env, 1 if snapshot else _CHUNK, policy, carry)
        state, totals = jax.device_get(seen)
        env.check()
        check_ending(env.spec, totals)
        states.append(state)
        chunks.append(totals)
        ended |= totals.finished.any(axis=0)
    totals = Episodes._make(map(np.concatenate, zip(*chunks, strict=True)))
    return totals, (lambda index, _: taken[index]) if snapshot else functools.partial(
        _states_of, states
    )


def record(
    source: Source,
    policy: Policy,
    seed: int,
    episodes: int,
    width: int,
    snapshot: Callable[[int], Any] | None,
) -> Iterator[Episode]:
    """Play `width` at a time, sampling as in training. On the device a snapshot is the state."""
    policy = jax.tree.map(lambda x: np.asarray(x)[None], policy)
    with source.batched(width) as env:
        for first in range(0, episodes, width):
            start = np.array([(seed + first * 1_000_003) % 2**31], np.int32)
            totals, snapshots = _round(
                env, policy, programs()[0](env, width, policy, start, _STREAM), snapshot
            )
            for index in range(min(width, episodes - first)):
                last = int(np.argmax(totals.finished[:, index]))
                returns, costs = (
                    totals.episode_return[: last + 1, index],
                    totals.episode_cost[: last + 1, index],
                )
                lazily = functools.partial(snapshots, index, last + 1)
                yield Episode(
                    first + index + 1, lazily, returns, costs, bool(totals.diverged[last, index])
                )


def costliest(episodes: Iterable[Episode], count: int) -> list[Episode]:
    """A blow-up is worse than any cost. Only the leaders are kept in memory."""
    return heapq.nlargest(count, episodes, key=lambda one: (one.diverged, one.costs[-1]))
