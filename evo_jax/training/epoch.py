"""One epoch of training for a group of seeds, as a pure function.

A CPU updates seeds in turn, which saves memory, and a GPU updates them together. A rollout never
runs beside an update, since its policy would be stale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from evo_jax.algorithms.common.batch import (
    Algorithm,
    Batch,
    Metrics,
    charge_blow_ups,
    flat,
)
from evo_jax.algorithms.common.off_policy.buffer import Buffer
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.sharing import Share
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.jobs.job import Job
from evo_jax.precision import in_float32
from evo_jax.settings.common import CommonSettings
from evo_jax.training import rollout, smoothness
from evo_jax.training.rollout import EnvStates
from evo_jax.training.units import CostScale
from evo_jax.violations import violates


class TrainState(NamedTuple):
    """Everything that a run needs to continue. Every array has the seeds as its first axis."""

    learner: Any  # The algorithm's state.
    actors: EnvStates
    key: jax.Array
    cost_scale: CostScale
    smoothing: jax.Array | None = None  # Steers the price of moves, if the roughness has a limit.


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

    def measures(self, job: Job, limit: Any) -> dict[str, Any]:
        """What metrics.csv averages over the episodes that `finished`, by its column's name."""
        found = {
            "return": self.episode_return,
            "cost": self.episode_cost,
            "violation_rate": violates(self.episode_cost, limit, self.diverged),
        }
        for number, (name, own_limit) in enumerate((job.limits or {}).items()):
            found[f"cost/{name}"] = named = self.named_costs[..., number]
            found[f"violation_rate/{name}"] = violates(named, own_limit)
        for number, key in enumerate(job.watch or (), max(len(job.limits or ()), 1)):
            found[f"info/{key}"] = self.named_costs[..., number] / self.episode_length
        return found


class Results(NamedTuple):
    """What an epoch reports of each seed."""

    episodes: EpisodeTotals
    metrics: Metrics
    broken_leaf: jax.Array  # Of the state `without_buffers`, if the update was skipped. Else -1.


def split_keys(keys: jax.Array, count: int) -> jax.Array:
    """Split each of `keys` [seeds] into `count` new keys, and return them as [count, seeds]."""
    return jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys)


@in_float32
def init_state(
    algorithm: Algorithm, env: BatchedEnv, keys: jax.Array, hyper: CommonSettings
) -> TrainState:
    """Initialise the algorithm and reset the environments, for each of the `keys` [seeds]."""
    keys, learner_keys, env_keys = split_keys(keys, 3)
    learner = jax.vmap(lambda key: algorithm.init(key, env.spec, hyper))(learner_keys)
    actors = rollout.start(env, learner.policy, env_keys, hyper.num_envs, hyper.rollout_length)
    smoothing = smoothness.first_steering(len(keys)) if env.spec.max_roughness < 1 else None
    return TrainState(learner, actors, keys, CostScale(*jnp.zeros((2, len(keys)))), smoothing)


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


def without_buffers(state: Any) -> Any:
    """An algorithm's state less any replay buffer, whose steps are known to be finite."""
    return state._replace(**{k: None for k, v in state._asdict().items() if isinstance(v, Buffer)})


def _unless_broken(old: Any, new: Any) -> tuple[Any, jax.Array]:
    """The `new` state and -1, or else the `old` one and the first leaf that is not finite.

    A replay buffer is always the new one.
    """
    buffers = {name: part for name, part in new._asdict().items() if isinstance(part, Buffer)}
    old, new = without_buffers(old), without_buffers(new)
    leaves = jax.tree.leaves(new)
    values = [leaf.ravel() for leaf in leaves if jnp.issubdtype(leaf, jnp.floating)]
    is_finite = jnp.isfinite(jnp.concatenate(values))

    def skipped() -> tuple[Any, jax.Array]:
        ends = np.cumsum([leaf.size * jnp.issubdtype(leaf, jnp.floating) for leaf in leaves])
        return old, jnp.sum(ends <= jnp.argmin(is_finite), dtype=jnp.int32)

    state, broken = jax.lax.cond(is_finite.all(), lambda: (new, jnp.int32(-1)), skipped)
    return state._replace(**buffers), broken


def learn(
    algorithm: Algorithm,
    old: Any,
    prices: tuple[CostScale, jax.Array | None],
    part: Batch,
    key: jax.Array,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[Any, tuple, Results]:
    """Run one seed's `algorithm.update` on the state `old`, and update its statistics.

    `part` is this device's share of the batch [time, environments, ...]. `prices` has the state's
    `cost_scale` and `smoothing`. Diverged steps are penalised first.
    An update that gives a non-finite value is skipped.
    """
    share = Share(hyper.num_envs, fewest=1)
    batch = _joined(share, part)
    scale, smoothing, moved = prices[0].updated(batch, hyper.action_repeat), prices[1], Metrics()
    if smoothing is not None:
        smoothing, batch, moved = smoothness.charge_moves(smoothing, old.policy, batch, progress)
    batch = batch._replace(cost_unit=jnp.broadcast_to(scale.unit(hyper), batch.cost.shape))
    new, metrics = algorithm.update(
        old, charge_blow_ups(batch, old.policy.spec, hyper), key, progress, hyper
    )
    weight = progress < hyper.observes_until if hyper.observes_until < 1 else 1.0
    new = new._replace(policy=_observed(new.policy, share, part.obs, 1.0 * weight))
    state, broken = _unless_broken(old, new)
    troubles = {"skipped_updates": broken >= 0, "diverged_steps": batch.diverged.sum()}
    return (
        state,
        (scale, smoothing),
        Results(EpisodeTotals.of(batch), metrics | moved | troubles, broken),
    )


@in_float32
def run_epoch(
    algorithm: Algorithm,
    env: BatchedEnv,
    together: bool,
    state: TrainState,
    progress: jax.Array,
    hyper: CommonSettings,
) -> tuple[TrainState, Results]:
    """Collect a rollout with each seed's policy, then update each seed.

    Args:
        algorithm: The algorithm to train.
        env: The batched environment.
        together: Whether to update the seeds at once by `vmap`, or one after another.
        state: The state before the epoch.
        progress: The fraction of the run's epochs that are already done.
        hyper: The algorithm's settings.

    Returns:
        The next state, and the results.
    """
    keys, noise_keys, update_keys = split_keys(state.key, 3)
    noise = rollout.draw_noise(
        noise_keys, hyper.actions_per_rollout, hyper.num_envs, env.spec.action_size
    )
    # Devices divide the environments: axis 1 of the states, and axis 2 of the noise and the batch.
    state_share, batch_share = (Share(hyper.num_envs, axis, fewest=1) for axis in (1, 2))
    actors, batch = rollout.collect(
        env,
        state.learner.policy,
        state_share.own(state.actors),
        batch_share.own(noise),
        hyper.action_repeat,
    )

    def update(learner: Any, prices: tuple, key: jax.Array, part: Batch) -> tuple:
        return learn(algorithm, learner, prices, part, key, progress, hyper)

    def update_one(seed: tuple) -> tuple:
        learner, prices, key, index = seed
        return update(learner, prices, key, jax.tree.map(lambda x: x[:, index], batch))

    seeds = state.learner, (state.cost_scale, state.smoothing), update_keys
    # A loop over seeds would copy each one's replay buffer out of the stack and back.
    if together or (len(keys) > 1 and any(isinstance(part, Buffer) for part in state.learner)):
        learner, prices, results = jax.vmap(update, (0, 0, 0, 1))(*seeds, batch)
    else:
        learner, prices, results = jax.lax.map(update_one, (*seeds, jnp.arange(len(keys))))
    return TrainState(learner, state_share.joined(actors, 1), keys, *prices), results
