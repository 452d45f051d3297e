"""The rollout loop of all back ends: a scan over time that steps a [seeds, environments] batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, context_of
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.protocol import BatchedEnv
from evo_jax.violations import accumulate


class EnvStates(NamedTuple):
    """The environments and the totals of their running episodes, [seeds, environments, ...]."""

    env_state: Any
    obs: jax.Array
    carry: jax.Array  # This and the next are as in `Batch`.
    condition: jax.Array
    episode_return: jax.Array
    episode_cost: jax.Array
    episode_length: jax.Array
    cost_rounding: jax.Array  # What the compensated sum of costs has lost to rounding.


def _first_carries(policies: Policy, num_envs: int) -> jax.Array:
    return jax.vmap(lambda policy: policy.first_carry((num_envs,)))(policies)


def start(
    env: BatchedEnv, policies: Policy, keys: jax.Array, num_envs: int, stagger: int
) -> EnvStates:
    """Reset `num_envs` environments for each of `keys` [seeds], and return their states.

    `policies` is stacked over seeds. The environments' first episodes are shortened by multiples of
    `stagger` steps, so that each rollout covers all phases of an episode.
    """
    env_state, obs = env.reset(keys, num_envs, stagger)
    zeros = jnp.zeros(obs.shape[:2])
    carry, condition = _first_carries(policies, num_envs), policies.conditions(zeros.shape)
    return EnvStates(env_state, obs, carry, condition, zeros, zeros, zeros.astype(jnp.int32), zeros)


def prepared(env: BatchedEnv, actors: EnvStates, steps: int) -> EnvStates:
    """Prepare `actors` for a rollout of `steps` steps. Call it with 0 steps when that is over."""
    return actors._replace(env_state=env.prepared(actors.env_state, steps))


def draw_noise(keys: jax.Array, steps: int, num_envs: int, action_size: int) -> jax.Array:
    """Return standard normal noise [steps, seeds, environments, action size] for `keys`."""
    shape = (steps, num_envs, action_size)
    return jax.vmap(lambda key: jax.random.normal(key, shape), out_axes=1)(keys)


def advance(
    env: BatchedEnv,
    policies: Policy,
    actors: EnvStates,
    noise: jax.Array,
    repeat: int = 1,
) -> tuple[EnvStates, Batch]:
    """Take one action in every environment.

    Args:
        env: The batched environment.
        policies: One policy for each seed, stacked.
        actors: The current states of the environments.
        noise: Standard normal noise for the actions, [seeds, environments, action size].
        repeat: The number of steps for which the action is held.

    Returns:
        The next states, with ended episodes reset, and a batch [seeds, environments, ...] that has
            no time axis.
    """

    def act(policy: Policy, obs: jax.Array, context: jax.Array, noise: jax.Array) -> tuple:
        features = policy.features(obs, context)
        output = policy.output(features, policy.params)
        distribution = policy.head(output, features, policy.params)
        action = distribution.sample(noise)
        return (features, output, action, distribution.log_prob(action)), policy.to_task(
            action, obs
        )

    context = context_of(actors.carry, actors.condition)
    drawn, command = jax.vmap(act)(policies, actors.obs, context, noise)
    features, output, action, log_prob = drawn
    env_state, step = env.step(actors.env_state, command, repeat)
    carry = jax.vmap(lambda p, *rest: p.next_carry(*rest, repeat))(
        policies, actors.carry, step.cost
    )
    done = step.terminated | step.truncated
    episode_cost, rounding = accumulate(actors.episode_cost, actors.cost_rounding, step.cost)
    batch = Batch(
        obs=actors.obs,
        next_obs=step.final_obs,
        carry=actors.carry,
        next_carry=carry,
        action=action,
        log_prob=log_prob,
        reward=step.reward,
        cost=step.cost,
        terminated=step.terminated,
        truncated=step.truncated,
        diverged=step.diverged,
        finished=done & ~step.partial,
        episode_return=actors.episode_return + step.reward,
        episode_cost=episode_cost,
        episode_length=actors.episode_length + step.steps,
        named_costs=step.named_costs,
        features=features,
        output=output,
        condition=actors.condition,
    )
    totals = (batch.episode_return, batch.episode_cost, batch.episode_length, rounding)
    carry = jnp.where(done[..., None], _first_carries(policies, done.shape[1]), carry)
    running = (jnp.where(done, 0, total) for total in totals)
    return EnvStates(env_state, step.obs, carry, actors.condition, *running), batch


def collect(
    env: BatchedEnv,
    policies: Policy,
    actors: EnvStates,
    noise: jax.Array,
    repeat: int = 1,
) -> tuple[EnvStates, Batch]:
    """Call `advance` for each row of `noise` [time, seeds, environments, action size].

    Returns the final states, and the batch [time, seeds, environments, ...].
    """

    def step(actors: EnvStates, row: jax.Array) -> tuple[EnvStates, Batch]:
        return advance(env, policies, actors, row, repeat)

    actors, batch = jax.lax.scan(step, prepared(env, actors, len(noise) * repeat), noise)
    return prepared(env, actors, 0), batch
