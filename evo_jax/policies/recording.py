"""Records new episodes step by step, with a snapshot of the simulator before each step."""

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

_STREAM = 2  # Selects the stream of random numbers for recorded episodes.
_CHUNK = 100  # Steps in each compiled call, unless the host takes a snapshot before every step.


class Episode(NamedTuple):
    """One recorded episode."""

    number: int  # Its position among the episodes played, from 1.
    snapshots: Callable[[], list[Any]]  # Returns a snapshot for each step, extracted on demand.
    returns: np.ndarray  # The cumulative reward after each step, [steps].
    costs: np.ndarray  # The cumulative cost after each step, [steps].
    diverged: bool
    named_costs: np.ndarray | None = None  # Their totals after each step, [steps, names].

    @property
    def costly(self) -> np.ndarray:
        """A mask [steps] of the steps that had a positive cost."""
        return np.diff(self.costs, prepend=0) > 0


@functools.partial(jax.jit, static_argnums=(0, 1))
@in_float32
def _proceed(env: BatchedEnv, steps: int, policy: Policy, carry: tuple) -> tuple:
    """Take `steps` steps from `carry`, which holds the environments' states and the random keys.

    Returns the next carry, and each step's simulator state and episode totals. States are recorded
    as they occur, because in a replay a rounding difference would grow into another trajectory.
    """
    env_states, (keys, noise_keys) = carry[0], split_keys(carry[1], 2)

    def step(env_states: rollout.EnvStates, noise: jax.Array) -> tuple:
        after, batch = rollout.advance(env, policy, env_states, noise)
        totals = Episodes._make(getattr(batch, name) for name in Episodes._fields)
        simulator_state = getattr(env_states.env_state, "inner", ())
        return after, jax.tree.map(lambda x: x[0], (simulator_state, totals))

    noise = rollout.draw_noise(noise_keys, steps, env_states.obs.shape[1], env.spec.action_size)
    result: tuple = jax.lax.scan(step, env_states, noise)
    return (result[0], keys), result[1]


def _states_of(chunks: list[Any], index: int, steps: int) -> list[Any]:
    """Return the first `steps` simulator states of environment `index` from the recorded chunks."""
    rows = jax.tree.map(lambda *parts: np.concatenate([x[:, index] for x in parts]), *chunks)
    return [jax.tree.map(operator.itemgetter(step), rows) for step in range(steps)]


def _play_round(
    env: BatchedEnv, policy: Policy, carry: tuple, snapshot: Callable[[int], Any] | None
) -> tuple[Any, Callable[[int, int], list[Any]]]:
    """Play until every environment has finished one episode.

    Returns the episode totals [time, environments], and a function that maps an environment's index
    and its episode's length to the snapshots.
    """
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
    totals = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    if snapshot:
        return totals, lambda index, _: taken[index]
    return totals, functools.partial(_states_of, states)


def record(
    source: Source,
    policy: Policy,
    seed: int,
    episodes: int,
    width: int,
    snapshot: Callable[[int], Any] | None,
) -> Iterator[Episode]:
    """Play new episodes with sampled actions, and yield each one.

    Args:
        source: The task to play.
        policy: One seed's policy.
        seed: Seeds the initial states and the action noise.
        episodes: The number of episodes.
        width: The number of episodes to play in parallel.
        snapshot: Maps the index of an environment on the host to a record of its state. None for a
            JAX environment, whose state is itself the snapshot.
    """
    policy = jax.tree.map(lambda x: np.asarray(x)[None], policy)
    with source.batched(width) as env:
        for first in range(0, episodes, width):
            start = np.array([(seed + first * 1_000_003) % 2**31], np.int32)
            begin, _ = programs()
            carry = begin(env, width, policy, start, _STREAM)
            totals, snapshots = _play_round(env, policy, carry, snapshot)
            for index in range(min(width, episodes - first)):
                last = int(np.argmax(totals.finished[:, index]))
                returns = totals.episode_return[: last + 1, index]
                costs = totals.episode_cost[: last + 1, index]
                lazily = functools.partial(snapshots, index, last + 1)
                named = (
                    None if totals.named_costs is None else totals.named_costs[: last + 1, index]
                )
                diverged = bool(totals.diverged[last, index])
                yield Episode(first + index + 1, lazily, returns, costs, diverged, named)


def costliest(episodes: Iterable[Episode], count: int) -> list[Episode]:
    """Return the `count` episodes of highest cost, worst first, keeping only those in memory.

    An episode whose simulation diverged ranks as worse than any cost.
    """
    return heapq.nlargest(count, episodes, key=lambda one: (one.diverged, one.costs[-1]))
