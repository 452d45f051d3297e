"""What a policy with `--memory` remembers: running statistics of its observations and actions.

They are fixed functions of the episode so far, so a step can be replayed or drawn by priority like
any other. The policy standardises each by its own spread, which makes a small change as plain to
see as a large observation. No cost enters them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs.spec import Spec

# A stored policy relies on these, as it does on the order of `Memory`'s fields.
_RECENT_STEPS, _LASTING_STEPS = 4, 64
_RESPONSES = 64  # The most products of an action's entry and an observation's.


class Memory(NamedTuple):
    """The statistics, each [..., size]. Lasting ones are over the whole of a short episode."""

    youth: jax.Array  # 1 / √n after n observations, until the lasting window is full.
    change: jax.Array  # Of the observation, in the last step.
    mean: jax.Array  # Lasting, as is the standard deviation.
    std: jax.Array
    trend: jax.Array  # The observation, less its recent mean.
    action: jax.Array  # The last one, as `action_features` gives it.
    recent_action: jax.Array
    response: jax.Array  # The lasting mean of each action's product with each following change.


def one_hot_choices(spec: Spec, action: jax.Array) -> jax.Array:
    """A flag for each value of each choice [..., values], from a flat `action` [..., size]."""
    counts = spec.choice_counts
    entries = np.repeat(np.flatnonzero(spec.is_choice), counts)
    values = np.array(spec.action_low)[entries] + np.concatenate([np.arange(n) for n in counts])
    return (action[..., entries] == values).astype(action.dtype)


def action_features(spec: Spec, action: jax.Array) -> jax.Array:
    """A flat `action` with its ordered entries scaled to [-1, 1], and then its choices one-hot."""
    low, high = np.array([spec.action_low, spec.action_high])
    unit = (action - (high + low) / 2) * (2 / np.where(high > low, high - low, 1))
    if not spec.choice_counts:
        return unit
    ordered = unit[..., np.flatnonzero(~spec.is_choice)]
    return jnp.concatenate([ordered, one_hot_choices(spec, action)], -1)


def _sizes(spec: Spec) -> list[int]:
    obs, actions = len(spec.visible), int(np.sum(~spec.is_choice)) + sum(spec.choice_counts)
    responses = obs * actions if obs * actions <= _RESPONSES else 0
    return [1, obs, obs, obs, obs, actions, actions, responses]


def remembering(spec: Spec, period: int) -> Spec:
    """`spec` for a policy with a memory, which acts and remembers once in `period` steps."""
    return dataclasses.replace(spec, memory_size=sum(_sizes(spec)), memory_period=period)


def first_memory(spec: Spec, obs: jax.Array) -> jax.Array:
    """The memory [..., memory size] at an episode's first visible observation `obs`."""
    blank = Memory._make(jnp.zeros((*obs.shape[:-1], size), obs.dtype) for size in _sizes(spec))
    return jnp.concatenate(blank._replace(youth=blank.youth + 1, mean=obs), -1)


def next_memory(
    spec: Spec, memory: jax.Array, before: jax.Array, action: jax.Array, after: jax.Array
) -> jax.Array:
    """`memory` once the flat `action` has led from the visible observation `before` to `after`."""
    old = Memory._make(jnp.split(memory, np.cumsum(_sizes(spec))[:-1], -1))
    rate = jnp.maximum(old.youth**2 / (1 + old.youth**2), 1 / _LASTING_STEPS)
    change, surprise, action = after - before, after - old.mean, action_features(spec, action)
    response = old.response
    if response.shape[-1]:
        products = (action[..., :, None] * change[..., None, :]).reshape(response.shape)
        response += rate * (products - response)
    new = Memory(
        youth=jnp.sqrt(rate),
        change=change,
        trend=(1 - 1 / _RECENT_STEPS) * (old.trend + change),
        mean=old.mean + rate * surprise,
        std=jnp.sqrt((1 - rate) * (old.std**2 + rate * surprise**2)),
        action=action,
        recent_action=old.recent_action + (action - old.recent_action) / _RECENT_STEPS,
        response=response,
    )
    return jnp.concatenate(new, -1)
