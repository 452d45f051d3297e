"""EVO's buffers of recent episode costs and reward advantages, with importance resampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.algorithms.common.batch import Batch, evenly_spaced, flat
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.recent import newest, push
from evo_jax.envs.spec import Spec

# An episode's importance ratio π/π_old is the product over this many of its steps, the probes. The
# product over all steps degenerates. This one estimates it raised to the power probes / length.
EPISODE_PROBES = 8
ADVANTAGES_KEPT, _ADVANTAGES_PER_EPOCH = 1024, 256
_MAX_RATIO = 2.0
_EMPTY = -1


class History(NamedTuple):
    """Recent samples, newest first, with the steps from which their importance ratios are computed.

    `value` and `age` are [size]. `obs`, `action` and `log_prob` start with the axes [size, probes].
    """

    value: jax.Array
    age: jax.Array  # In epochs, or -1 for an empty row.
    obs: jax.Array
    action: jax.Array
    log_prob: jax.Array


def init_history(size: int, probes: int, spec: Spec) -> History:
    """Return an empty history for `size` samples, each with `probes` steps."""
    return History(
        jnp.zeros(size),
        jnp.full(size, _EMPTY, jnp.int32),
        jnp.zeros((size, probes, spec.input_size)),
        jnp.zeros((size, probes, spec.action_size)),
        jnp.zeros((size, probes)),
    )


def _record(
    history: History, batch: Batch, values: jax.Array, probes: jax.Array, count: jax.Array
) -> History:
    """Age the history, and add the first `count` of `values` [n].

    `probes` [n, probes] holds the indices of each sample's steps in the flattened batch.
    """
    steps = (flat(array)[probes] for array in (batch.obs, batch.action, batch.log_prob))
    new = History(values, jnp.zeros(len(values), jnp.int32), *steps)
    return push(history._replace(age=history.age + (history.age != _EMPTY)), new, count)


def record_costs(history: History, batch: Batch, repeat: int = 1) -> History:
    """Return `history` with the costs of the episodes that finished in `batch` added.

    An episode's probes are evenly spaced over its actions in this batch. `repeat` is the number of
    steps for which each action is held.
    """
    ends, count = newest(flat(batch.finished), len(history.value))
    num_envs = batch.cost.shape[1]
    span = jnp.minimum(-(-flat(batch.episode_length)[ends] // repeat), ends // num_envs + 1)
    offsets = span[:, None] * jnp.arange(EPISODE_PROBES) // EPISODE_PROBES
    probes = ends[:, None] - offsets * num_envs
    return _record(history, batch, flat(batch.episode_cost)[ends], probes, count)


def record_advantages(history: History, batch: Batch, advantage: jax.Array) -> History:
    """Return `history` with up to 256 evenly spaced entries of `advantage` [samples] added."""
    rows = jnp.asarray(evenly_spaced(len(advantage), min(_ADVANTAGES_PER_EPOCH, len(advantage))))
    return _record(history, batch, advantage[rows], rows[:, None], jnp.array(len(rows)))


def resample(history: History, policy: Policy, mode: str) -> tuple[jax.Array, jax.Array]:
    """Return the samples [size] and their weights [size] for a tail fit under `policy`.

    Args:
        history: Samples from earlier policies. Empty rows get the weight 0.
        policy: The current policy π. The importance ratios π/π_old are capped at 2.
        mode: "weighted" uses the ratios as weights, "literal" multiplies the samples by them, and
            "none" uses only the newest epoch's samples.
    """
    filled = history.age != _EMPTY
    if mode == "none":
        return history.value, (filled & (history.age == history.age[0])).astype(float)
    log_prob = policy.distribution(history.obs).log_prob(history.action)
    log_ratio = jnp.sum(log_prob - history.log_prob, axis=-1)
    ratio = jnp.exp(jnp.clip(log_ratio, -30.0, jnp.log(_MAX_RATIO)))
    if mode == "literal":
        return history.value * ratio, filled.astype(float)
    return history.value, filled * ratio
