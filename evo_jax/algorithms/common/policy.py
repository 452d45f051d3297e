"""The one kind of policy that training, evaluation and export all act with.

Its input passes through the encoder and the network to a distribution. The network may also see a
context: a carry, which is Saute's budget, or a condition, which is a position on a dial.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from evo_jax.algorithms.common import encoder
from evo_jax.algorithms.common.budget import Budget
from evo_jax.algorithms.common.distributions import Distribution, Gaussian, Mixed
from evo_jax.algorithms.common.encoder import Normalizer
from evo_jax.algorithms.common.networks import Params, apply_mlp, init_mlp
from evo_jax.algorithms.common.own_network import OwnNetwork
from evo_jax.envs.spec import Spec
from evo_jax.errors import InputError
from evo_jax.settings.common import CommonSettings
from evo_jax.settings.parts import AdvantageSettings

LOG_STD_RANGE = (-5.0, 1.0)
_FOLLOWING_ODDS = 9.0  # That an untrained correction leaves a controller's choice as it is.


def _layers_with_dial(params: Params) -> Params:
    """The layers in a policy's `params`, with any dial's weights as those of the last input."""
    network = params["network"]
    if "dial" not in params:
        return network
    first = network["hidden_0"]
    kernel = jnp.concatenate([first["kernel"], params["dial"][None]])
    return network | {"hidden_0": first | {"kernel": kernel}}


class Policy(struct.PyTreeNode):
    """A distribution over actions, which are then brought into the task's range.

    Where its methods take `obs`, that is the whole input [..., input size] that `Spec` describes.

    Attributes:
        params: the `network`; a state-independent `log_std`, unless the policy is squashed; with a
            dial, the `dial`'s weights into the first layer; and those of any `own_network`.
        normalizer: the statistics of what is measured, or None to leave that as it is.
        budget: how a budget is spent, or None for a policy that carries none.
        own_network: the user's module, which stands between the observation and the layers.
        probe: what that module computed from fixed numbers when the policy was made.
        greedy: whether it takes the likeliest value of each choice even when it is given noise.
        passive: whether it is a correction that lost to its controller, and so changes nothing.
    """

    params: Params
    normalizer: Normalizer | None
    budget: Budget | None
    spec: Spec = struct.field(pytree_node=False)
    activation: str = struct.field(pytree_node=False, default="tanh")
    compresses: bool = struct.field(pytree_node=False, default=False)
    own_network: OwnNetwork | None = struct.field(pytree_node=False, default=None)
    probe: jax.Array | None = None
    greedy: bool = struct.field(pytree_node=False, default=False)
    passive: bool = struct.field(pytree_node=False, default=False)

    @property
    def squashed(self) -> bool:
        """Whether actions pass through tanh, with a standard deviation that the network gives."""
        return "log_std" not in self.params

    @property
    def has_dial(self) -> bool:
        """Whether this is a range of policies, from bold at position -1 to careful at 1."""
        return "dial" in self.params

    @property
    def kind(self) -> dict[str, bool]:
        """What a run stores of the policy's form, to load it without its algorithm."""
        return {"squashed": self.squashed, "budget": self.budget is not None, "dial": self.has_dial}

    @property
    def feature_size(self) -> int:
        """The length of what `features` returns, which is also what a critic is given."""
        context = self.budget is not None or self.has_dial
        return encoder.measured_size(self.spec) + encoder.flags_size(self.spec) + context

    def features(self, obs: jax.Array, budget: jax.Array | None = None) -> jax.Array:
        """The features [..., feature size] of `obs`. `budget` is the context, [..., 0 or 1]."""
        measured = encoder.measured(self.spec, obs)
        if self.normalizer is not None:
            measured = self.normalizer.standardized(measured, self.compresses)
        parts = [measured, *encoder.flags(self.spec, obs)]
        if budget is not None and (self.budget is not None or self.has_dial):
            parts.append(budget)
        return jnp.concatenate(parts, -1) if len(parts) > 1 else measured

    def observed(self, obs: jax.Array, weight: ArrayLike = 1.0) -> "Policy":
        """The policy with `obs` [n, input size] merged into its statistics."""
        if self.normalizer is None:
            return self
        measured = encoder.measured(self.spec, obs)
        return self.replace(normalizer=self.normalizer.updated(measured, weight))

    def layer_inputs(self, features: jax.Array, params: Params) -> jax.Array:
        """`features` less what is only for the critics, and after any network of the user's."""
        if not (self.spec.critic_only or self.own_network):
            return features
        seen = features[..., self.spec.visible]
        if self.own_network:
            seen = self.own_network.apply(params["own_network"], seen)
        return jnp.concatenate([seen, features[..., self.spec.observation_size :]], -1)

    def output(self, features: jax.Array, params: Params, apply: Callable = apply_mlp) -> jax.Array:
        """The last layer's output: the Gaussian's entries, and then the choices' logits."""
        return apply(
            _layers_with_dial(params), self.layer_inputs(features, params), self.activation
        )

    def head(self, output: jax.Array, features: jax.Array, params: Params) -> Distribution:
        """The distribution that the network's `output` at `features` describes."""
        if "log_std" not in params:
            mean, log_std = jnp.split(output, 2, axis=-1)
            return Gaussian(mean, jnp.clip(log_std, *LOG_STD_RANGE))
        if not (counts := self.spec.choice_counts):
            return Gaussian(output, params["log_std"])
        mean, logits = jnp.split(output, [params["log_std"].shape[-1]], axis=-1)
        mask, proposed = encoder.flags_among(self.spec, features)
        if self.spec.correction:
            others = np.maximum(np.repeat(counts, counts) - 1, 1)
            logits += proposed * np.log(_FOLLOWING_ODDS * others)
        gaussian, is_choice = Gaussian(mean, params["log_std"]), self.spec.is_choice.tolist()
        return Mixed(gaussian, Mixed.table(logits, mask, counts), tuple(is_choice), self.greedy)

    def at(self, features: jax.Array, params: Params = None) -> Distribution:
        """The distribution of actions [..., action size] at `features`, or under other `params`."""
        params = self.params if params is None else params
        return self.head(self.output(features, params), features, params)

    def gaussian(self, features: jax.Array, params: Params = None) -> Gaussian:
        """`at`, for a policy whose actions hold no choices."""
        return cast(Gaussian, self.at(features, params))

    def distribution(self, obs: jax.Array, budget: jax.Array | None = None) -> Distribution:
        """The distribution of actions at `obs`, before `to_task`."""
        return self.at(self.features(obs, budget))

    def to_task(self, action: jax.Array, obs: jax.Array | None = None) -> jax.Array:
        """An action that was drawn at `obs`, in the task's own frame, units and range."""
        spec = self.spec
        if self.passive:
            return spec.split(obs).proposal
        if (symmetry := spec.symmetry) is not None:
            action = jnp.where(symmetry.reflects(obs), symmetry.action(action), action)
        low, high = np.array(spec.action_low), np.array(spec.action_high)
        unit = jnp.tanh(action) if self.squashed else action
        if spec.correction:
            most = spec.correction * (high - low)
            most = np.where(spec.is_whole, np.maximum(np.floor(most + 1e-9), 1), most)
            value = spec.split(obs).proposal + most * jnp.clip(unit, -1, 1)
        else:  # Each whole number gets an equal share of the range, the two at its ends too.
            value = (high + low) / 2 + (high - low + spec.is_whole) / 2 * unit
        if spec.is_whole.any():
            value = jnp.where(spec.is_whole, jnp.floor(value + 0.5), value)
            value = jnp.where(spec.is_choice, low + action, value)
        return jnp.clip(value, low, high)

    def first_carry(self, shape: tuple[int, ...]) -> jax.Array:
        """What the policy carries at an episode's start, [*shape, 0 or 1]."""
        if self.budget is None:
            return jnp.zeros((*shape, 0))
        return jnp.full((*shape, 1), self.budget.start)

    def next_carry(self, carry: jax.Array, cost: jax.Array, steps: int = 1) -> jax.Array:
        """`carry` [..., 0 or 1] after `steps` steps whose costs add up to `cost` [...]."""
        return carry if self.budget is None else self.budget.spend(carry, cost, steps)

    def conditions(self, shape: tuple[int, ...]) -> jax.Array:
        """Positions on any dial, [*shape, 0 or 1], which are spread along the last of `shape`."""
        if not self.has_dial:
            return jnp.zeros((*shape, 0))
        return jnp.broadcast_to(jnp.linspace(-1, 1, 2 * shape[-1] + 1)[1::2, None], (*shape, 1))

    def with_dial(self) -> "Policy":
        """This policy with a dial, whose positions all act alike at first."""
        dial = jnp.zeros_like(self.params["network"]["hidden_0"]["bias"])
        return self.replace(params=self.params | {"dial": dial})


def init_policy(
    key: jax.Array,
    spec: Spec,
    hyper: CommonSettings,
    budget: Budget | None = None,
    squashed: bool = False,
) -> Policy:
    """An untrained policy. Unless it is `squashed`, `hyper` must have an `initial_std`."""
    if squashed and spec.choice_counts:
        raise InputError("a squashed policy cannot take discrete actions. Use --algo=target_ppo.")
    size = encoder.measured_size(spec)
    statistics = Normalizer(jnp.zeros(()), jnp.zeros(size), jnp.ones(size))
    normalizer = statistics if hyper.normalize_obs else None
    spec = spec if hyper.symmetry else dataclasses.replace(spec, symmetry=None)
    policy = Policy({}, normalizer, budget, spec, hyper.activation, hyper.compress_obs)
    params: Params = {}
    if hyper.network:
        own = OwnNetwork.named(hyper.network, spec)
        params["own_network"] = own.init(jax.random.fold_in(key, 1))
        policy = policy.replace(own_network=own, probe=own.probe(params["own_network"]))
    inputs = len(policy.layer_inputs(jnp.zeros(policy.feature_size), params))
    ordered = int(np.sum(~spec.is_choice))
    outputs = ordered * (2 if squashed else 1) + sum(spec.choice_counts)
    params["network"] = init_mlp(key, inputs, hyper.hidden_sizes, outputs, 0.01)
    if not squashed:
        params["log_std"] = jnp.zeros(ordered) + jnp.log(cast(AdvantageSettings, hyper).initial_std)
    return policy.replace(params=params)
