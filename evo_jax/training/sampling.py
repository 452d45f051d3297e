"""Fresh episodes from fixed policies."""

import functools
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from evo_jax.algorithms.parts.batch import Batch
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.sharing import AXIS, Share
from evo_jax.algorithms.parts.targets.dial import at_positions
from evo_jax.envs.protocol import LONGEST_EPISODE, BatchedEnv, Spec
from evo_jax.envs.source import Source
from evo_jax.errors import RunError
from evo_jax.precision import in_float32
from evo_jax.training import rollout
from evo_jax.training.devices import Placement
from evo_jax.training.epoch import Episodes, split_keys
from evo_jax.training.rollout import EnvStates
from evo_jax.violations import violates

_MAX_ENVS = {"jax": 250, "brax": 125, "mujoco": 50}
_OTHER_MAX_ENVS = 10
_MAX_GPU_ENVS = 8192  # For all seeds. A GPU steps this many in about the time of a few.
_CHUNK = 250
_ENDLESS = 10**6
_CARRY = P(None, AXIS), P()  # What each environment has, and the seeds' keys.
_LOW_BITS = 10  # Of a float's mantissa, which a fingerprint ignores.


class Sample(NamedTuple):
    """Whole episodes. Every field starts with the axes [seeds, episodes]."""

    returns: np.ndarray
    costs: np.ndarray
    lengths: np.ndarray
    diverged: np.ndarray
    terminated: np.ndarray  # The others ran out of time.
    positive_costs: np.ndarray  # The sum over the steps whose cost is above 0.
    fingerprints: np.ndarray  # Equal for episodes with the same observations, rewards and costs.
    named_costs: np.ndarray  # [seeds, episodes, names]
    copies: np.ndarray  # Which environment played it.
    turns: np.ndarray  # How many that environment had played before.

    def violations(self, limit: float) -> np.ndarray:
        """Which episodes violate `limit`."""
        return violates(self.costs, limit, self.diverged)

    def joined(self, later: "Sample") -> "Sample":
        """These episodes, and then `later` ones of the same seeds."""
        later = later._replace(turns=later.turns + self.turns.max() + 1)
        return Sample._make(np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True))

    def of_seed(self, index: int) -> "Sample":
        """One seed's episodes, without the seeds' axis."""
        return Sample._make(field[index] for field in self)

    def pooled(self) -> "Sample":
        """All seeds' episodes together, without the seeds' axis."""
        return Sample._make(np.concatenate(field) for field in self)


class Tally(NamedTuple):
    """What is added up over an episode beside its return and cost, [seeds, environments]."""

    positive_cost: Any
    fingerprint: Any

    def after(self, step: Batch) -> "Tally":
        """The tally with one more step, whose axes are [seeds, environments]."""
        values = jnp.dstack([step.obs, step.reward, step.cost]).astype(jnp.float32)
        bits = jax.lax.bitcast_convert_type(values, jnp.uint32) >> _LOW_BITS
        weights = np.random.default_rng(0).integers(2**32, size=bits.shape[-1], dtype=np.uint32) | 1
        mixed = self.fingerprint * jnp.uint32(1_000_003) + jnp.sum(bits * weights, -1, jnp.uint32)
        return Tally(self.positive_cost + jnp.maximum(step.cost, 0.0), mixed ^ (mixed >> 15))


def fresh_stream(*purpose: Any) -> int:
    """A stream of random numbers that serves this `purpose`, and no other."""
    return 16 + zlib.crc32(repr(purpose).encode()) % 2**29


@in_float32
def begin(
    env: BatchedEnv, num_envs: int, policies: Policy, seeds: jax.Array, stream: int
) -> tuple[EnvStates, jax.Array]:
    """Whole first episodes, from random numbers that neither training nor other streams use."""
    keys = jax.vmap(lambda seed: jax.random.fold_in(jax.random.PRNGKey(seed), 2**30 + stream))(
        seeds
    )
    keys, env_keys = split_keys(keys, 2)
    return rollout.start(env, policies, env_keys, num_envs, env.spec.max_episode_steps), keys


def _mesh(env: BatchedEnv, actors: EnvStates) -> Any:
    """The devices that divide the environments. They never talk, so training may run beside."""
    return Placement.choose(1, env.on_host, actors.obs.shape[1]).sharding.mesh


@in_float32
def proceed(
    env: BatchedEnv, steps: int, repeat: int, policies: Policy, carry: tuple, noise_scale: float
) -> tuple[tuple, tuple]:
    """Take `steps` actions, each held for `repeat` steps.

    `carry` is ((environments, tally), keys). Returns the next one, and for each action the
    `Episodes`, the terminations and the `Tally`, with the axes [seeds, time, environments].
    """
    (actors, _), _ = carry
    mesh, num_envs = _mesh(env, actors), actors.obs.shape[1]

    def play(policies: Policy, carry: tuple, noise_scale: float) -> tuple:
        def step(now: tuple[EnvStates, Tally], noise: jax.Array) -> tuple:
            actors, batch = rollout.advance(env, policies, now[0], noise_scale * noise, repeat)
            tally = now[1].after(batch)
            return (actors, jax.tree.map(lambda x: x * ~batch.done, tally)), (batch, tally)

        keys, noise_keys = split_keys(carry[1], 2)
        noise = rollout.draw_noise(noise_keys, steps, num_envs, env.spec.action_size)
        noise = Share(num_envs, axis=2, fewest=1).own(noise)
        first = rollout.stocked(env, carry[0][0], steps * repeat), carry[0][1]
        result: tuple = jax.lax.scan(step, first, noise)
        (actors, running), (batch, tally) = result
        last = rollout.stocked(env, actors, 0), running
        output = Episodes.of(batch), batch.terminated, tally
        return (last, keys), jax.tree.map(lambda x: x.swapaxes(0, 1), output)

    if mesh.size == 1:
        return play(policies, carry, noise_scale)
    specs: Any = {"in_specs": (P(), _CARRY, P()), "out_specs": (_CARRY, P(None, None, AXIS))}
    return jax.shard_map(play, mesh=mesh, check_vma=False, **specs)(policies, carry, noise_scale)


@in_float32
@functools.cache
def programs() -> tuple[Any, Any]:
    """`begin` and `proceed`, jitted. The first runs seldom, so its time to compile matters most."""
    options = Placement(1, tuple(jax.local_devices())).compiler_options
    return (
        jax.jit(begin, static_argnums=(0, 1), compiler_options=options(level=1, quick=True)),
        jax.jit(proceed, static_argnums=(0, 1, 2), compiler_options=options(level=1)),
    )


def check_ending(spec: Spec, episodes: Episodes) -> None:
    """Raise a `RunError` if an episode without a time limit shows no sign of ending."""
    if spec.max_episode_steps == LONGEST_EPISODE and episodes.episode_length.max() > _ENDLESS:
        raise RunError(
            f"an episode has not ended after {_ENDLESS:,} steps. Give the environment a time limit."
        )


def evaluation_width(source: Source, episodes: int, seeds: int) -> int:
    """How many environments play each seed's `episodes`, side by side."""
    width = _MAX_ENVS.get(source.backend, _OTHER_MAX_ENVS)
    if source.runs_on == "gpu":
        width = max(width, min(_MAX_GPU_ENVS // seeds, 1 << (episodes - 1).bit_length()))
    if source.backend == "jax":  # There, spare episodes cost less than compiling another width.
        return width
    rounds = -(-episodes // width)
    return -(-episodes // rounds)


def _chunks(
    source: Source,
    env: BatchedEnv,
    policies: Policy,
    seeds: Any,
    num_envs: int,
    noise_scale: float = 1.0,
    stream: int = 0,
    repeat: int = 1,
) -> Iterator[tuple[Episodes, np.ndarray, Tally]]:
    """Start `num_envs` environments a seed, and yield one output of `proceed` after another."""
    steps = min(_CHUNK, source.typical_steps or source.spec.max_episode_steps)
    start, go_on = programs()
    policies = jax.tree.map(np.asarray, policies)  # One program then serves every caller.
    actors, keys = jax.device_get(start(env, num_envs, policies, np.int32(seeds), stream))
    tally = Tally(np.zeros_like(actors.episode_cost), np.zeros((len(seeds), num_envs), np.uint32))
    carry, mesh = ((actors, tally), keys), _mesh(env, actors)
    while True:
        # Always placed alike, so that it compiles once.
        carry = jax.device_put(carry, tuple(NamedSharding(mesh, spec) for spec in _CARRY))
        carry, output = go_on(env, steps, repeat, policies, carry, noise_scale)
        output = jax.device_get(output)
        env.check()
        yield output


def compile_ahead(source: Source, policy: Policy, seeds: tuple[int, ...]) -> None:
    """Compile what `sample_episodes` will run, if that is the same for any number of episodes.

    Of `policy`, which is one seed's, only the shapes are read. A dial is taken to be set by then.
    """
    if source.backend != "jax" or source.runs_on != "cpu":
        return
    policies = jax.tree.map(lambda x: np.zeros((len(seeds), *x.shape), x.dtype), policy)
    if policies.has_dial:
        policies = at_positions(policies, np.zeros(len(seeds)))
    num_envs = evaluation_width(source, 1, len(seeds))
    with source.batched(len(seeds) * num_envs) as env:
        next(_chunks(source, env, policies, seeds, num_envs))


def sample_episodes(
    source: Source,
    policies: Policy,
    seeds: Any,
    episodes: int,
    deterministic: bool,
    stream: int,
    repeat: int = 1,
) -> Sample:
    """Play fresh episodes. Each environment's share is fixed beforehand, or short ones would win.

    Args:
        source: the environment.
        policies: a policy for each seed, stacked.
        seeds: the seeds, which select the random numbers together with `stream`.
        episodes: how many to play for each seed.
        deterministic: whether to take the mean action.
        stream: from `fresh_stream`. The same seed and stream give the same episodes.
        repeat: the steps for which each action is held.
    """
    num_envs = evaluation_width(source, episodes, len(seeds))
    rounds = -(-episodes // num_envs)
    shape = (len(seeds), rounds, num_envs)
    _, turns, copies = np.indices(shape)
    kinds = (np.float32, np.float32, int, bool, bool, np.float32, np.uint32)
    named = np.zeros((*shape, len(source.spec.cost_names)), np.float32)
    sample = Sample._make([*(np.zeros(shape, kind) for kind in kinds), named, copies, turns])
    counts = np.zeros((len(seeds), num_envs), int)
    noise_scale = float(not deterministic)
    with source.batched(counts.size) as env:
        chunks = _chunks(source, env, policies, seeds, num_envs, noise_scale, stream, repeat)
        while counts.min() < rounds:
            ended, terminated, tally = next(chunks)
            turn = counts[:, None] + np.cumsum(ended.finished, axis=1) - 1
            seed, _, index = kept = np.nonzero(ended.finished & (turn < rounds))
            found: tuple = (*ended[1:5], terminated, *tally, ended.named_costs)
            for field, values in zip(sample, found, strict=False):
                if values is not None:
                    field[seed, turn[kept], index] = values[kept]
            counts += ended.finished.sum(axis=1)
            check_ending(source.spec, ended)
    return Sample._make(np.concatenate(field.swapaxes(0, 1), 1)[:, :episodes] for field in sample)
