"""Episodes side by side, as pure functions. A lane plays one episode, and then waits for another.

Every array starts with the axis [lanes].
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.controllers.traced import Traced
from evo_jax.envs.actions import bound_slack
from evo_jax.envs.controller import StepInputs
from evo_jax.envs.memory import one_hot_choices
from evo_jax.envs.noise import action_noise, mixed
from evo_jax.envs.protocol import Spec, screen
from evo_jax.envs.roughness import move_weights
from evo_jax.envs.rules import Rules
from evo_jax.violations import accumulate


class Tally(NamedTuple):
    """What has been added up of each lane's episode. Most fields are those of `Episodes`."""

    running: jax.Array
    illegal: jax.Array  # The controller's last action was not one that the environment allows.
    returns: jax.Array
    lengths: jax.Array
    diverged: jax.Array
    terminated: jax.Array
    totals: jax.Array
    highest: jax.Array
    lowest: jax.Array
    fingerprints: jax.Array
    watched: jax.Array  # As in `Episodes`, but with the sum in place of the mean.
    groups: jax.Array
    constants: jax.Array
    moves: jax.Array


class Lanes(NamedTuple):
    """All that the lanes need to go on."""

    state: Any  # The environments' own. A simulator on the host keeps it.
    obs: jax.Array
    carry: Any  # The controller's.
    noise_seeds: jax.Array
    noise: jax.Array  # For the next step. Drawn within it, XLA would draw it again for each use.
    action: jax.Array  # This and the next three are of the last step.
    reward: jax.Array
    cost: jax.Array  # [lanes, costs]
    last_cost: jax.Array  # The rise in the episode's one cost.
    rounding: jax.Array  # What the compensated sum of the costs has lost.
    tally: Tally


def chosen(mask: jax.Array, new: Any, old: Any) -> Any:
    """The pytree `new` in the lanes of `mask`, and `old` in the others."""

    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(mask.reshape(-1, *[1] * (b.ndim - 1)), a, b).astype(b.dtype)

    return jax.tree.map(pick, new, old)


def _fingerprints(before: jax.Array, *values: jax.Array) -> jax.Array:
    flat = jnp.hstack([value.reshape(len(before), -1) for value in values]).astype(jnp.float32)
    weights = mixed(np.arange(1, flat.shape[1] + 1, dtype=np.uint32)) | 1
    bits = jax.lax.bitcast_convert_type(flat, jnp.uint32)
    return mixed(before) + jnp.sum((bits ^ (bits >> 16)) * weights, axis=1, dtype=jnp.uint32)


def begun(
    spec: Spec, rules: Rules, start: tuple, carry: Any, noise_seeds: jax.Array, running: jax.Array
) -> Lanes:
    """Lanes at the `start` of their episodes, which is their states, observations and `info`.

    `carry` is the controller's for one episode. Lanes that are not `running` have no episode.
    """
    state, obs, info = start
    width = len(running)
    zeros, costs = jnp.zeros(width), jnp.zeros((width, max(len(rules.names), 1)))
    obs, *_, diverged = screen(jnp, jnp.asarray(obs, float), zeros, zeros)
    watched = jnp.broadcast_to(jnp.array([jnp.inf, 0, -jnp.inf]), (width, len(rules.followed), 3))
    tally = Tally(
        running=running,
        illegal=zeros > 0,
        returns=zeros,
        lengths=jnp.zeros(width, jnp.int32),
        diverged=diverged,
        terminated=zeros > 0,
        totals=costs,
        highest=costs - jnp.inf,
        lowest=costs + jnp.inf,
        fingerprints=_fingerprints(jnp.zeros(width, jnp.uint32), obs),
        watched=watched,
        groups=info[rules.by] if rules.by else jnp.zeros((width, 0)),
        constants=jnp.zeros((width, len(rules.constants.numbers))),
        moves=zeros + (0.0 if move_weights(spec).any() else jnp.nan),
    )
    carry = jax.tree.map(lambda x: jnp.broadcast_to(x, (width, *jnp.shape(x))), carry)
    action = jnp.zeros((width, spec.action_size))
    noise = action_noise(jax.lax.erf_inv, noise_seeds, tally.lengths, spec.action_size)
    return Lanes(state, obs, carry, noise_seeds, noise, action, zeros, costs, zeros, costs, tally)


def acted(spec: Spec, rules: Rules, controller: Traced, lanes: Lanes) -> tuple[Lanes, jax.Array]:
    """The lanes with the controller's next actions, and those actions as the environment gets them.

    A lane whose action is illegal stops.
    """
    tally, given = lanes.tally, rules.as_given(list(lanes.cost.T))
    obs, mask, *_ = spec.split(lanes.obs)
    cue = StepInputs(lanes.last_cost, given, lanes.noise, mask > 0 if spec.masked else None)
    carry, action = jax.vmap(controller.act)(lanes.carry, obs, cue)
    inside = jnp.clip(action, jnp.array(spec.action_low), jnp.array(spec.action_high))
    legal = (jnp.abs(action - inside) <= bound_slack(spec.action_low, spec.action_high)).all(axis=1)
    if spec.is_whole.any():
        legal &= ((action == jnp.round(action)) | ~spec.is_whole).all(axis=1)
    if spec.masked:  # After a reset that was not finite, the mask is zeros and means nothing.
        legal &= (one_hot_choices(spec, action) <= mask).all(axis=1) | tally.diverged
    move = jnp.sum(jnp.abs(action - lanes.action) * move_weights(spec), axis=1)
    stopped = tally._replace(
        running=tally.running & legal,
        illegal=tally.illegal | (tally.running & ~legal),
        moves=tally.moves + jnp.where(tally.running & (tally.lengths > 0), move, 0.0),
    )
    action = chosen(tally.running, action, lanes.action)
    lanes = lanes._replace(carry=carry, action=action, tally=stopped)
    return lanes, jnp.where(legal[:, None], inside, jnp.array(spec.action_low))


def _watched(rules: Rules, before: jax.Array, info: Mapping[str, jax.Array]) -> jax.Array:
    if not rules.followed:
        return before
    values = [jnp.asarray(info[key], float).reshape(len(before), -1) for key in rules.followed]
    least, mean, most = (
        jnp.stack([reduce(value, axis=1) for value in values], axis=1)
        for reduce in (jnp.min, jnp.mean, jnp.max)
    )
    low, total, high = jnp.moveaxis(before, -1, 0)
    return jnp.stack([jnp.fmin(low, least), total + mean, jnp.fmax(high, most)], axis=-1)


def _constants(rules: Rules, tally: Tally, info: Mapping[str, jax.Array]) -> jax.Array:
    """The first step's values, with NaN for each that has changed since."""
    if not (keys := rules.constants.numbers):
        return tally.constants
    now = jnp.stack([jnp.asarray(info[key], float).ravel() for key in keys], axis=1)
    return jnp.where((tally.lengths == 0)[:, None] | (now == tally.constants), now, jnp.nan)


def stepped(rules: Rules, lanes: Lanes, step: tuple, info: Mapping[str, jax.Array]) -> Lanes:
    """Count a `step` in the lanes that are running.

    `step` has the next states, observations, rewards and costs, which `screen` has passed, and the
    flags terminated, truncated and diverged.
    """
    state, obs, reward, cost, terminated, truncated, diverged = step
    old, cost = lanes.tally, cost.reshape(lanes.cost.shape)
    counted = rules.counted(jnp, cost)
    totals, rounding = accumulate(old.totals, lanes.rounding, counted)
    diverged |= old.diverged  # As it is if the reset's observation was not finite.
    terminated |= diverged
    tally = old._replace(
        running=~(terminated | truncated | (old.lengths + 1 >= rules.time_limit)),
        returns=old.returns + jnp.where(diverged, 0.0, reward),
        lengths=old.lengths + 1,
        diverged=diverged,
        terminated=terminated,
        totals=totals,
        highest=jnp.maximum(old.highest, cost),
        lowest=jnp.minimum(old.lowest, counted),
        fingerprints=_fingerprints(old.fingerprints, obs, reward, cost),
        watched=_watched(rules, old.watched, info),
        groups=info[rules.by] if rules.by else old.groups,
        constants=_constants(rules, old, info),
    )
    rise = rules.own_cost(jnp, totals) - rules.own_cost(jnp, old.totals)
    last_cost = rise if rules.names else counted[:, 0]
    # A lane that has stopped keeps its last state, since what lies beyond may not be safe to step.
    state, tally = chosen(old.running, (state, tally), (lanes.state, old))
    noise = action_noise(jax.lax.erf_inv, lanes.noise_seeds, tally.lengths, lanes.noise.shape[1])
    latest = {"obs": obs, "reward": reward, "cost": cost, "last_cost": last_cost, "noise": noise}
    return lanes._replace(state=state, rounding=rounding, tally=tally, **latest)
