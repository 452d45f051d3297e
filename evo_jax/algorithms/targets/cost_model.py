"""A learned model of a step's expected cost, which stands in for costs that are rarely sampled.

Under a large multiplier, a few sampled violations would be nearly all of the gradient's noise. A
step's expected cost does not depend on the policy, so a model can learn it from every violation
of many epochs. Its output is a logarithm where costs are small, and so extends an exponential tail
to actions that were never seen to fail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from evo_jax.algorithms.common.batch import draw_by_priority
from evo_jax.algorithms.common.networks import Params, apply_mlp, apply_to_minibatch, init_mlp
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.memory import one_hot_choices
from evo_jax.envs.spec import Spec

_HIDDEN_SIZES, _OUTPUT_SCALE = (32, 32), 4.0
_KEPT_EPOCHS, _KEPT_STEPS = 128, 64  # The replay has so many steps of each of so many epochs.
_UPDATES, _MINIBATCH = 8, 256  # In each epoch.
_EVEN_PRIORITY = 0.2
_FIRST_EPOCHS = 16  # The model is not relied on until it has learned for so long.
# Rare costs give tiny gradients, which Adam's usual epsilon would drown.
_ADAM = optax.flatten(optax.scale_by_adam(b2=0.99, eps=1e-12))


class Steps(NamedTuple):
    """What the model learns from, each [steps, size]."""

    obs: jax.Array
    rest: jax.Array  # The cost so far, the time, and the action.
    costs: jax.Array  # The cost and the rise of Φ, as in `Penalty.parts`.
    weight: jax.Array  # Undoes the favour with which the step was kept.


class CostModel(NamedTuple):
    """The model's network, and a replay of the costliest and riskiest steps of recent epochs."""

    params: Params
    adam: optax.OptState
    replay: Steps
    epochs: jax.Array

    @property
    def is_ready(self) -> jax.Array:
        """Whether it has learned for long enough to be used."""
        return self.epochs >= _FIRST_EPOCHS


def other_inputs(spec: Spec, context: jax.Array, action: jax.Array) -> jax.Array:
    """`Steps.rest`, from a critic's `context` [steps, 2] and the `action` as it was drawn."""
    parts = [context, 2 * jnp.clip(action[:, np.flatnonzero(~spec.is_choice)], -1, 1)]
    if spec.choice_counts:
        parts.append(one_hot_choices(spec, action + np.array(spec.action_low)))
    return jnp.hstack(parts)


def init_cost_model(key: jax.Array, policy: Policy) -> CostModel:
    """An untrained model for a `policy` with a dial, whose position the model does not see."""
    spec = policy.spec
    rest = other_inputs(spec, jnp.zeros((1, 2)), jnp.zeros((1, spec.action_size))).size
    params = init_mlp(key, policy.feature_size - 1 + rest, _HIDDEN_SIZES, 2, 0.1)
    sizes = spec.input_size, rest, 2, 1
    replay = Steps._make(jnp.zeros((_KEPT_EPOCHS * _KEPT_STEPS, size)) for size in sizes)
    return CostModel(params, _ADAM.init(params), replay, jnp.zeros((), jnp.int32))


def _logits(params: Params, inputs: jax.Array, apply: Callable = apply_mlp) -> jax.Array:
    return _OUTPUT_SCALE * (apply(params, inputs, "silu") - 1)


def expected_costs(model: CostModel, features: jax.Array, rest: jax.Array) -> jax.Array:
    """The expectation of `Steps.costs`, for a policy's `features` [steps, feature size]."""
    return jax.nn.softplus(_logits(model.params, jnp.hstack([features[:, :-1], rest])))


def with_steps(model: CostModel, new: Steps, expected: jax.Array, key: jax.Array) -> CostModel:
    """The model with some of an epoch's `new` steps in its replay.

    Steps are kept in proportion to their costs and their `expected` costs.
    """
    size = jnp.sum(jnp.abs(new.costs) + expected, axis=1, keepdims=True)
    priority = _EVEN_PRIORITY + (1 - _EVEN_PRIORITY) * size / (size.mean() + 1e-20)
    kept, first = (
        draw_by_priority(key, priority[:, 0], _KEPT_STEPS),
        model.epochs % _KEPT_EPOCHS,
    )
    replay = jax.tree.map(
        lambda old, part: jax.lax.dynamic_update_slice_in_dim(
            old, part[kept], first * _KEPT_STEPS, 0
        ),
        model.replay,
        new._replace(weight=new.weight / priority),
    )
    return model._replace(replay=replay, epochs=model.epochs + 1)


def learned(
    model: CostModel, policy: Policy, key: jax.Array, rate: jax.Array
) -> tuple[Params, optax.OptState]:
    """The model's parameters and Adam's state after some steps on its replay."""
    filled = jnp.minimum(model.epochs, _KEPT_EPOCHS) * _KEPT_STEPS
    rows = jax.random.randint(key, (_UPDATES, _MINIBATCH), 0, filled)
    drawn = jax.tree.map(lambda part: part[rows], model.replay)
    inputs = jnp.concatenate([policy.features(drawn.obs), drawn.rest], -1)

    def loss(params: Params, inputs: jax.Array, costs: jax.Array, weight: jax.Array) -> jax.Array:
        """Its gradient is a squared error's without the softplus's slope, which can vanish."""
        logits = _logits(params, inputs, apply_to_minibatch)
        errors = jax.lax.stop_gradient(jax.nn.softplus(logits) - jnp.maximum(costs, 0))
        return jnp.mean(weight * errors * logits)

    def step(carry: tuple, minibatch: tuple) -> tuple[tuple, None]:
        change, adam = _ADAM.update(jax.grad(loss)(carry[0], *minibatch), carry[1])
        return (optax.tree.add_scale(carry[0], -rate, change), adam), None

    start, minibatches = (model.params, model.adam), (inputs, drawn.costs, drawn.weight)
    return jax.lax.scan(step, start, minibatches)[0]
