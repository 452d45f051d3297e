"""Fresh episodes from fixed policies."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.sharing import AXIS, Share
from evo_jax.envs.batching.host import HostEnv
from evo_jax.envs.protocol import LONGEST_EPISODE, BatchedEnv, Spec
from evo_jax.envs.source import Source
from evo_jax.errors import RunError
from evo_jax.precision import in_float32
from evo_jax.training import rollout
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import Episodes, split_keys
from evo_jax.training.rollout import Actors
from evo_jax.violations import violates

_MAX_ENVS = {"jax": 250, "brax": 125, "mujoco": 50}
_OTHER_MAX_ENVS = 10
_CHUNK = 250
_ENDLESS = 10**6
_CARRY = P(None, AXIS), P()  # The actors, and the keys.


class Sample(NamedTuple):
    """[seeds, episodes]."""

    returns: np.ndarray
    costs: np.ndarray
    lengths: np.ndarray
    diverged: np.ndarray

    def violations(self, limit: float) -> np.ndarray:
        return violates(self.costs, limit, self.diverged > 0)


def fresh_stream(epoch: int) -> int:
    """Random numbers for judging the policies of one epoch, and for nothing else."""
    return 16 + epoch % 2**29


@in_float32
def begin(
    env: BatchedEnv, num_envs: int, policies: Policy, seeds: jax.Array, stream: int
) -> tuple[Actors, jax.Array]:
    """Whole first episodes, from random numbers that neither training nor other streams use."""
    keys = jax.vmap(lambda seed: jax.random.fold_in(jax.random.PRNGKey(seed), 2**30 + stream))(
        seeds
    )
    keys, env_keys = split_keys(keys, 2)
    return rollout.start(env, policies, env_keys, num_envs, env.spec.max_episode_steps), keys


def _mesh(env: BatchedEnv, actors: Actors) -> Any:
    """The devices that divide the environments. They never talk, so training may run beside."""
    return Placement.choose(1, isinstance(env, HostEnv), actors.obs.shape[1]).sharding.mesh


@in_float32
def proceed(
    env: BatchedEnv, steps: int, policies: Policy, carry: tuple[Actors, jax.Array], spread: float
) -> tuple[tuple[Actors, jax.Array], Episodes]:
    """Take `steps` steps, with the policies' noise scaled by `spread`."""
    mesh, num_envs = _mesh(env, carry[0]), carry[0].obs.shape[1]

    def play(policies: Policy, carry: tuple[Actors, jax.Array], spread: float) -> tuple:
        keys, noise_keys = split_keys(carry[1], 2)
        noise = rollout.draw_noise(noise_keys, steps, num_envs, env.spec.action_size)
        noise = Share(num_envs, axis=2, fewest=1).own(noise)
        actors, batch = rollout.collect(env, policies, carry[0], spread * noise)
        return (actors, keys), Episodes.of(batch)

    if mesh.size == 1:
        return play(policies, carry, spread)
    specs: Any = {"in_specs": (P(), _CARRY, P()), "out_specs": (_CARRY, P(None, None, AXIS))}
    return jax.shard_map(play, mesh=mesh, check_vma=False, **specs)(policies, carry, spread)


@in_float32
@functools.cache
def programs() -> tuple[Any, Any]:
    """`begin` and `proceed`, jitted. The first runs once, so only its time to compile matters."""
    options = Placement(1, tuple(jax.local_devices())).compiler_options
    return (
        jax.jit(begin, static_argnums=(0, 1), compiler_options=options(level=0)),
        jax.jit(proceed, static_argnums=(0, 1), compiler_options=options(level=1)),
    )


def check_ending(spec: Spec, episodes: Episodes) -> None:
    if spec.max_episode_steps == LONGEST_EPISODE and episodes.episode_length.max() > _ENDLESS:
        raise RunError(
            f"an episode has not ended after {_ENDLESS:,} steps. Give the environment a time limit."
        )


def sample_episodes(
    source: Source, policies: Policy, seeds: Any, episodes: int, deterministic: bool, stream: int
) -> Sample:
    """`episodes` for each seed. Each environment's share is fixed beforehand.

    Taking the first episodes to finish would favour short ones.
    """
    num_envs = _MAX_ENVS.get(source.backend, _OTHER_MAX_ENVS)
    rounds = -(-episodes // num_envs)
    if source.backend != "jax":  # There, spare episodes cost less than compiling another width.
        num_envs = -(-episodes // rounds)
    results = np.zeros((len(Sample._fields), len(seeds), rounds, num_envs), np.float32)
    counts = np.zeros((len(seeds), num_envs), int)
    steps = min(_CHUNK, source.spec.max_episode_steps)
    start, go_on = programs()
    policies = jax.tree.map(np.asarray, policies)  # One program then serves every caller.
    with source.batched(counts.size) as env:
        carry = start(env, num_envs, policies, np.array(seeds, np.int32), stream)
        carry, mesh = jax.device_get(carry), _mesh(env, carry[0])
        while counts.min() < rounds:
            # Always placed alike, so that it compiles once.
            carry = jax.device_put(carry, tuple(NamedSharding(mesh, spec) for spec in _CARRY))
            carry, output = go_on(env, steps, policies, carry, float(not deterministic))
            ended = jax.device_get(output)
            env.check()
            turn = counts[:, None] + np.cumsum(ended.finished, axis=1) - 1
            seed, _, index = kept = np.nonzero(ended.finished & (turn < rounds))
            results[:, seed, turn[kept], index] = [field[kept] for field in ended[1:]]
            counts += ended.finished.sum(axis=1)
            check_ending(source.spec, ended)
    return Sample(*results.reshape(len(results), len(seeds), -1)[:, :, :episodes])
