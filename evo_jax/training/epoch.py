"""An epoch for a group of seeds, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.parts.batch import (
    Algorithm,
    Batch,
    Exploration,
    Metrics,
    charge_blow_ups,
    flat,
)
from evo_jax.algorithms.parts.off_policy.buffer import Buffer
from evo_jax.algorithms.parts.sharing import Share
from evo_jax.config.common import CommonSettings
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.precision import in_float32
from evo_jax.training import rollout
from evo_jax.training.rollout import EnvStates


class TrainState(NamedTuple):
    """Everything that a run needs to go on. Every array starts with the seeds' axis."""

    learner: Any
    actors: EnvStates
    key: jax.Array


class Episodes(NamedTuple):
    """[seeds, time, environments]; the totals count where `finished` is set."""

    finished: jax.Array
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array
    diverged: jax.Array
    named_costs: Any = None  # With named costs: their totals, with a last axis for the names.

    @classmethod
    def of(cls, batch: Batch) -> "Episodes":
        """From a batch whose axes are [time, seeds, environments]."""
        fields = cls._make(getattr(batch, name) for name in cls._fields)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), fields)


def split_keys(keys: jax.Array, count: int) -> jax.Array:
    """`count` new keys for each of `keys` [seeds], as [count, seeds]."""
    return jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys)


@in_float32
def init_state(
    algorithm: Algorithm, env: BatchedEnv, seeds: jax.Array, hyper: CommonSettings
) -> TrainState:
    """The first state of training for `seeds` [seeds]."""
    keys, learner_keys, env_keys = split_keys(jax.vmap(jax.random.PRNGKey)(seeds), 3)
    learner = jax.vmap(lambda key: algorithm.init(key, env.spec, hyper))(learner_keys)
    actors = rollout.start(env, learner.policy, env_keys, hyper.num_envs, hyper.rollout_length)
    return TrainState(learner, actors, keys)


def _exploration(learner: Any) -> Exploration | None:
    asked = getattr(learner, "exploration", None)
    return asked if isinstance(asked, Exploration) else None


def learn(
    algorithm: Algorithm,
    old: Any,
    batch: Batch,
    key: jax.Array,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[Any, Metrics]:
    """One seed's update. If any of its result is not finite, the seed keeps its state."""
    new, metrics = algorithm.update(
        old, charge_blow_ups(batch, old.policy.spec, hyper), key, progress, hyper
    )
    weight = jnp.where(asked.settled, 0.0, 1.0) if (asked := _exploration(new)) else 1.0
    new = new._replace(policy=new.policy.observed(flat(batch.obs), weight))
    # A replay buffer holds only screened steps. Checking it would copy all of it in each epoch.
    buffers = {name: part for name, part in new._asdict().items() if isinstance(part, Buffer)}
    new, old = (state._replace(**dict.fromkeys(buffers)) for state in (new, old))
    values = [leaf.ravel() for leaf in jax.tree.leaves(new) if jnp.issubdtype(leaf, jnp.floating)]
    finite = jnp.isfinite(jnp.concatenate(values)).all()
    state = jax.lax.cond(finite, lambda: new, lambda: old)._replace(**buffers)
    return state, metrics | {"skipped_updates": ~finite, "diverged_steps": batch.diverged.sum()}


@in_float32
def run_epoch(
    algorithm: Algorithm,
    env: BatchedEnv,
    together: bool,
    state: TrainState,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[TrainState, tuple[Episodes, Metrics]]:
    """Roll out, then update the seeds: vmapped if `together`, otherwise one after another."""
    keys, noise_keys, update_keys = split_keys(state.key, 3)
    noise = rollout.draw_noise(
        noise_keys, hyper.actions_per_rollout, hyper.num_envs, env.spec.action_size
    )
    if exploration := _exploration(state.learner):
        noise = jax.vmap(Exploration.held, (0, 1), 1)(exploration, noise)
    by_seed, by_time = (Share(hyper.num_envs, axis, fewest=1) for axis in (1, 2))
    actors, batch = rollout.collect(
        env,
        state.learner.policy,
        by_seed.own(state.actors),
        by_time.own(noise),
        hyper.action_repeat,
    )
    actors, batch = by_seed.joined(actors, 1), by_time.joined(batch, 2)

    def update(learner: Any, batch: Batch, key: jax.Array) -> tuple[Any, Metrics]:
        return learn(algorithm, learner, batch, key, progress, hyper)

    def update_one(seed: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, Metrics]:
        learner, index, key = seed
        return update(learner, jax.tree.map(lambda x: x[:, index], batch), key)

    if together:
        learner, metrics = jax.vmap(update, (0, 1, 0))(state.learner, batch, update_keys)
    else:
        seeds = (state.learner, jnp.arange(len(keys)), update_keys)
        learner, metrics = jax.lax.map(update_one, seeds)
    return TrainState(learner, actors, keys), (Episodes.of(batch), metrics)
