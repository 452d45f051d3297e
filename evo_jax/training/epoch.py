"""One epoch of training for a group of seeds, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from evo_jax.algorithms.common.batch import (
    Algorithm,
    Batch,
    Exploration,
    Metrics,
    charge_blow_ups,
    flat,
)
from evo_jax.algorithms.common.off_policy.buffer import Buffer
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.sharing import Share
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.precision import in_float32
from evo_jax.settings.common import CommonSettings
from evo_jax.training import rollout
from evo_jax.training.rollout import EnvStates


class TrainState(NamedTuple):
    """Everything that a run needs to continue. Every array has the seeds as its first axis."""

    learner: Any  # The algorithm's state.
    actors: EnvStates
    key: jax.Array


class EpisodeTotals(NamedTuple):
    """Running episode totals, [seeds, time, environments], which are final where `finished`."""

    finished: jax.Array
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array
    diverged: jax.Array
    named_costs: Any = None  # With named costs: their totals, with a last axis for the names.

    @classmethod
    def of(cls, batch: Batch) -> "EpisodeTotals":
        """Extract the totals from `batch`, with its axes."""
        return cls._make(getattr(batch, name) for name in cls._fields)


def split_keys(keys: jax.Array, count: int) -> jax.Array:
    """Split each of `keys` [seeds] into `count` new keys, and return them as [count, seeds]."""
    return jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys)


@in_float32
def init_state(
    algorithm: Algorithm, env: BatchedEnv, seeds: jax.Array, hyper: CommonSettings
) -> TrainState:
    """Initialise the algorithm and reset the environments for the integer `seeds` [seeds]."""
    keys, learner_keys, env_keys = split_keys(jax.vmap(jax.random.PRNGKey)(seeds), 3)
    learner = jax.vmap(lambda key: algorithm.init(key, env.spec, hyper))(learner_keys)
    actors = rollout.start(env, learner.policy, env_keys, hyper.num_envs, hyper.rollout_length)
    return TrainState(learner, actors, keys)


def _exploration(learner: Any) -> Exploration | None:
    exploration = getattr(learner, "exploration", None)
    return exploration if isinstance(exploration, Exploration) else None


def _joined(share: Share, part: Batch) -> Batch:
    """The whole batch [time, environments, ...], from this device's `part` of it.

    Some learners read only the last of the next observations. XLA then leaves out the earlier ones.
    """
    earlier, last = part.next_obs[:-1], part.next_obs[-1:]
    batch, last = share.joined((part._replace(next_obs=earlier), last), 1)
    return batch._replace(next_obs=jnp.concatenate([batch.next_obs, last]))


def _observed(policy: Policy, share: Share, obs: jax.Array, weight: ArrayLike) -> Policy:
    """`policy.observed`, for this device's `share` of the observations [time, environments, size].

    Each device counts its part as if it were the whole. Their results are then pooled.
    """
    policy = policy.observed(flat(obs), weight * share.parts)
    if policy.normalizer is None or share.parts == 1:
        return policy
    stacked = share.joined(jax.tree.map(lambda x: x[None], policy.normalizer))
    return policy.replace(normalizer=stacked.pooled())


def learn(
    algorithm: Algorithm,
    old: Any,
    part: Batch,
    key: jax.Array,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[Any, tuple[EpisodeTotals, Metrics]]:
    """Run one seed's `algorithm.update` on the state `old`, and update its observation statistics.

    `part` is this device's share of the batch [time, environments, ...]. Diverged steps are
    penalised first. Returns the next state, and the episode totals with the metrics. If the new
    state has a non-finite value, the update is skipped: the seed keeps `old`, except for its replay
    buffer.
    """
    share = Share(hyper.num_envs, fewest=1)
    batch = _joined(share, part)
    new, metrics = algorithm.update(
        old, charge_blow_ups(batch, old.policy.spec, hyper), key, progress, hyper
    )
    weight = jnp.where(exploration.settled, 0.0, 1.0) if (exploration := _exploration(new)) else 1.0
    if hyper.observes_until < 1:
        weight *= progress < hyper.observes_until
    new = new._replace(policy=_observed(new.policy, share, part.obs, weight))
    # Replay buffers are left out: their steps are known to be finite, and a check would copy them.
    buffers = {name: part for name, part in new._asdict().items() if isinstance(part, Buffer)}
    new, old = (state._replace(**dict.fromkeys(buffers)) for state in (new, old))
    values = [leaf.ravel() for leaf in jax.tree.leaves(new) if jnp.issubdtype(leaf, jnp.floating)]
    finite = jnp.isfinite(jnp.concatenate(values)).all()
    state = jax.lax.cond(finite, lambda: new, lambda: old)._replace(**buffers)
    troubles = {"skipped_updates": ~finite, "diverged_steps": batch.diverged.sum()}
    return state, (EpisodeTotals.of(batch), metrics | troubles)


@in_float32
def run_epoch(
    algorithm: Algorithm,
    env: BatchedEnv,
    together: bool,
    state: TrainState,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[TrainState, tuple[EpisodeTotals, Metrics]]:
    """Collect a rollout with each seed's policy, then update each seed.

    Args:
        algorithm: The algorithm to train.
        env: The batched environment.
        together: Whether to update the seeds at once by `vmap`, or one after another.
        state: The state before the epoch.
        progress: The fraction of the run's epochs that are already done.
        hyper: The algorithm's settings.

    Returns:
        The next state, and a pair of the episode totals and the metrics, each metric [seeds].
    """
    keys, noise_keys, update_keys = split_keys(state.key, 3)
    noise = rollout.draw_noise(
        noise_keys, hyper.actions_per_rollout, hyper.num_envs, env.spec.action_size
    )
    if exploration := _exploration(state.learner):
        noise = jax.vmap(Exploration.held, (0, 1), 1)(exploration, noise)
    # Devices divide the environments: axis 1 of the states, and axis 2 of the noise and the batch.
    state_share, batch_share = (Share(hyper.num_envs, axis, fewest=1) for axis in (1, 2))
    actors, batch = rollout.collect(
        env,
        state.learner.policy,
        state_share.own(state.actors),
        batch_share.own(noise),
        hyper.action_repeat,
    )

    def update(
        learner: Any, part: Batch, key: jax.Array
    ) -> tuple[Any, tuple[EpisodeTotals, Metrics]]:
        return learn(algorithm, learner, part, key, progress, hyper)

    def update_one(
        seed: tuple[Any, jax.Array, jax.Array],
    ) -> tuple[Any, tuple[EpisodeTotals, Metrics]]:
        learner, index, key = seed
        return update(learner, jax.tree.map(lambda x: x[:, index], batch), key)

    # A loop over seeds would copy each one's replay buffer out of the stack and back.
    if together or (len(keys) > 1 and any(isinstance(part, Buffer) for part in state.learner)):
        learner, results = jax.vmap(update, (0, 1, 0))(state.learner, batch, update_keys)
    else:
        seeds = (state.learner, jnp.arange(len(keys)), update_keys)
        learner, results = jax.lax.map(update_one, seeds)
    return TrainState(learner, state_share.joined(actors, 1), keys), results
