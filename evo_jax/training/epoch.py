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
from evo_jax.algorithms.parts.sharing import Share
from evo_jax.config.hyper import Hyper
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.precision import in_float32
from evo_jax.training import rollout
from evo_jax.training.rollout import Actors


class TrainState(NamedTuple):
    """Everything that a run needs to go on. Every array starts with the seeds' axis."""

    learner: Any
    actors: Actors
    key: jax.Array


class Episodes(NamedTuple):
    """[seeds, time, environments]; the totals count where `finished` is set."""

    finished: jax.Array
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array
    diverged: jax.Array

    @classmethod
    def of(cls, batch: Batch) -> "Episodes":
        return cls._make(getattr(batch, name).swapaxes(0, 1) for name in cls._fields)


def split_keys(keys: jax.Array, count: int) -> jax.Array:
    return jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys)


@in_float32
def init_state(algorithm: Algorithm, env: BatchedEnv, seeds: jax.Array, hyper: Hyper) -> TrainState:
    keys, learner_keys, env_keys = split_keys(jax.vmap(jax.random.PRNGKey)(seeds), 3)
    learner = jax.vmap(lambda key: algorithm.init(key, env.spec, hyper))(learner_keys)
    actors = rollout.start(env, learner.policy, env_keys, hyper.num_envs, hyper.rollout_length)
    return TrainState(learner, actors, keys)


def _exploration(learner: Any) -> Exploration | None:
    asked = getattr(learner, "exploration", None)
    return asked if isinstance(asked, Exploration) else None


def learn(
    algorithm: Algorithm, old: Any, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Hyper
) -> tuple[Any, Metrics]:
    """One seed's update. If any of its result is not finite, the seed keeps its state."""
    new, metrics = algorithm.update(
        old, charge_blow_ups(batch, old.policy.spec, hyper), key, progress, hyper
    )
    weight = jnp.where(asked.settled, 0.0, 1.0) if (asked := _exploration(new)) else 1.0
    new = new._replace(policy=new.policy.observed(flat(batch.obs), weight))
    values = [leaf.ravel() for leaf in jax.tree.leaves(new) if jnp.issubdtype(leaf, jnp.floating)]
    finite = jnp.isfinite(jnp.concatenate(values)).all()
    state = jax.lax.cond(finite, lambda: new, lambda: old)
    return state, metrics | {"skipped_updates": ~finite, "diverged_steps": batch.diverged.sum()}


@in_float32
def run_epoch(
    algorithm: Algorithm,
    env: BatchedEnv,
    together: bool,
    state: TrainState,
    progress: jax.Array,
    hyper: Hyper,
) -> tuple[TrainState, tuple[Episodes, Metrics]]:
    """Roll out, then update the seeds: vmapped if `together`, otherwise one after another."""
    keys, noise_keys, update_keys = split_keys(state.key, 3)
    noise = rollout.draw_noise(
        noise_keys, hyper.actions_per_rollout, hyper.num_envs, env.spec.action_size
    )
    if exploration := _exploration(state.learner):
        noise = jax.vmap(Exploration.held, (0, 1), 1)(exploration, noise)
    retries = None
    if hyper.retry_starts:
        retry_keys = split_keys(noise_keys, 2)[1]
        retries = rollout.draw_retries(retry_keys, len(noise), hyper.num_envs, hyper.cost_limit)
    by_seed, by_time = (Share(hyper.num_envs, axis, fewest=1) for axis in (1, 2))
    noise, retries = by_time.own((noise, retries))
    actors, batch = rollout.collect(
        env, state.learner.policy, by_seed.own(state.actors), noise, hyper.action_repeat, retries
    )
    actors, batch = by_seed.joined(actors, 1), by_time.joined(batch, 2)

    def update(learner: Any, batch: Batch, key: jax.Array) -> tuple[Any, Metrics]:
        return learn(algorithm, learner, batch, key, progress, hyper)

    def update_one(seed: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, Metrics]:
        return update(seed[0], jax.tree.map(lambda x: x[:, seed[1]], batch), seed[2])

    if together:
        learner, metrics = jax.vmap(update, (0, 1, 0))(state.learner, batch, update_keys)
    else:
        seeds = (state.learner, jnp.arange(len(keys)), update_keys)
        learner, metrics = jax.lax.map(update_one, seeds)
    return TrainState(learner, actors, keys), (Episodes.of(batch), metrics)
