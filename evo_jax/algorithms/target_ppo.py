"""`target_ppo`: PPO that trains a range of policies for a violation target.

It is our own method, and not the paper's EVO. `targets/` has its penalty, the steering of
that penalty's multiplier, the model of rare costs, and the dial.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from evo_jax.algorithms.common.batch import (
    Batch,
    Metrics,
    draw_by_priority,
    evenly_spaced,
    flat,
    minibatches,
)
from evo_jax.algorithms.common.distributions import Distribution
from evo_jax.algorithms.common.networks import Params, apply_to_minibatch
from evo_jax.algorithms.common.on_policy.critic import (
    Critic,
    gae,
    init_critic,
    standardize,
    value_metrics,
)
from evo_jax.algorithms.common.on_policy.estimates import Samples
from evo_jax.algorithms.common.on_policy.ppo import clipped_loss
from evo_jax.algorithms.common.policy import LOG_STD_RANGE, Policy, init_policy
from evo_jax.algorithms.common.sharing import shared_gradient, shared_map, side_by_side
from evo_jax.algorithms.targets import cost_model
from evo_jax.algorithms.targets.cost_model import CostModel
from evo_jax.algorithms.targets.penalty import (
    Penalty,
    crashes,
    reward_after_crash,
    steps_before,
)
from evo_jax.algorithms.targets.steering import Steering, init_steering, rarity, steer
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import (
    AdvantageSettings,
)
from evo_jax.settings.targets import DialSettings, EpochSizes
from evo_jax.settings.values import (
    COUNT,
    NON_NEGATIVE,
    OPEN_UNIT,
    POSITIVE,
    setting,
)

INHERITED = (
    *("policy.params", "policy.normalizer", "value", "adam"),
    "steering.log_multiplier",
)

# Gradients are not clipped: that would take most from the rare batches that hold a violation.
_ADAM = optax.flatten(optax.scale_by_adam(b2=0.99))
_USUAL_ADVANTAGE = 0.25  # The geometric mean of standardised advantages' sizes, on a usual task.
_BOUND_PENALTY = 0.01
# Wider noise is mostly clipped away, so it costs no return and the entropy bonus would inflate it.
_WIDEST_NOISE = 0.9
_EXPLORING = 2 / 3  # The share of a run that has an entropy bonus.
_COST_MODEL_RATE = 3e-3
_EVEN_PRIORITY = 0.3  # The share of the draws that ignores the advantages.
_MANY_EPOCHS = 1000
_PPO_SIZES = {
    "host": EpochSizes(32, 8000),
    "cpu": EpochSizes(160, 8000),
    "gpu": EpochSizes(2000, 32_000, 16),
}


@settings_class
class Settings(DialSettings, AdvantageSettings):
    """PPO with a penalty on the cost's tail, for a violation target."""

    actor_lr: float = setting(2e-3, POSITIVE, "Initial learning rate of the policy. It falls to 0.")
    clip_ratio: float = setting(0.2, OPEN_UNIT, "PPO's clipping range.")
    policy_passes: int = setting(2, COUNT, "Passes over a batch, each of half its samples.")
    entropy_bonus: float = setting(
        0.06, NON_NEGATIVE, "Weight of the policy's entropy, relative to a typical advantage."
    )
    sampled_multiplier: float = setting(
        1.0, NON_NEGATIVE, "The multiplier beyond this applies to modelled costs, not sampled ones."
    )
    minibatch_size: int = setting(
        None, COUNT, "Samples in a minibatch. Default: an eighth to a sixteenth of a pass."
    )
    multiplier_init: float = 0.6
    gamma: float = 0.997
    gae_lambda: float = 0.9
    initial_std: float = 0.6
    hidden_sizes: tuple[int, ...] = (64, 64, 64)
    critic_lr: float = 2e-3

    @property
    def observes_until(self) -> float:
        # The learning rate falls to 0, so the policy could not follow a late drift of its inputs.
        return 0.6

    def sized_for(self, total_steps: int, episode_steps: int, runs_on: str) -> dict[str, Any]:
        # A GPU's larger epochs learn as well only while the run still has many of them.
        most, roomy = _PPO_SIZES[runs_on], total_steps // (_MANY_EPOCHS * self.action_repeat)
        actions = min(most.actions, max(roomy, _PPO_SIZES["cpu"].actions))
        sizes = self._sizes(total_steps, episode_steps, most._replace(actions=actions))
        batch = sizes["steps_per_epoch"] // self.action_repeat
        minibatch = max(min(batch // 16, 250), batch // 32, 25)
        return sizes | {"minibatch_size": self.minibatch_size or minibatch}


class State(NamedTuple):
    policy: Policy
    value: Critic  # Of reward less penalty.
    adam: optax.OptState  # The policy's.
    steering: Steering
    cost_model: CostModel


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    policy_key, critic_key = jax.random.split(key)
    policy = init_policy(policy_key, spec, hyper).with_dial()
    critic = init_critic(critic_key, policy.feature_size + 2, hyper)
    model = cost_model.init_cost_model(jax.random.fold_in(key, 2), policy)
    return State(policy, critic, _ADAM.init(policy.params), init_steering(hyper), model)


def _signal(
    state: State,
    batch: Batch,
    penalty: Penalty,
    key: jax.Array,
    hyper: Settings,
) -> tuple[jax.Array, CostModel]:
    """Reward less penalty [time, environments], and the cost model with steps of this batch.

    Up to `sampled_multiplier`, the multiplier applies to the costs that were sampled. The rest of
    it applies to those that the model expects.
    """
    policy, spec, model = state.policy, state.policy.spec, state.cost_model
    before, position = batch.episode_cost - batch.cost, batch.context[..., 0]
    crashed = crashes(batch, hyper.cost_limit)
    reward = batch.reward + crashed * reward_after_crash(batch, batch.episode_length, spec, hyper)
    parts = penalty.parts(reward, before, batch.episode_cost, hyper.cost_limit)

    context = flat(penalty.context(before, steps_before(batch, hyper), spec))
    costs, rest = flat(parts[..., 1:]), cost_model.other_inputs(spec, context, flat(batch.action))
    both, size = jnp.hstack([flat(batch.features), rest]), policy.feature_size
    expected = shared_map(
        lambda x: cost_model.expected_costs(model, x[:, :size], x[:, size:]), both
    )
    trusted = model.is_ready * jax.nn.relu(
        1 - hyper.sampled_multiplier / penalty.multiplier(position, hyper)
    )
    # The model learns only the positive part of a cost, so a negative one stays as it was sampled.
    change = (expected - jnp.maximum(costs, 0)).reshape(*reward.shape, 2)
    parts = parts.at[..., 1:].add(trusted[..., None] * change)
    steps = cost_model.Steps(flat(batch.obs), rest, costs, jnp.ones((len(costs), 1)))
    return penalty.weigh(parts, position, hyper), cost_model.with_steps(model, steps, expected, key)


def _advantages(
    state: State,
    samples: Samples,
    batch: Batch,
    signal: jax.Array,
    penalty: Penalty,
    hyper: Settings,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The critic's inputs, the advantages of `signal` and the critic's targets, for all samples.

    The critic sees the time, so the time limit is a true end of the episode.
    """
    policy, spec, after = state.policy, state.policy.spec, batch.episode_cost
    context = penalty.context(after - batch.cost, steps_before(batch, hyper), spec)
    inputs = jnp.hstack([samples.features, flat(context)])
    last_features = policy.features(batch.next_obs[-1], batch.context[-1])
    last = jnp.hstack([last_features, penalty.context(after[-1], batch.episode_length[-1], spec)])
    value = shared_map(lambda rows: state.value.value(rows, hyper.activation), inputs)
    value = value.reshape(signal.shape)
    next_value = jnp.vstack([value[1:], state.value.value(last, hyper.activation)])
    ends = batch.done, batch.done
    advantage = gae(signal, value, next_value, *ends, hyper.discount, hyper.gae_lambda)
    return inputs, flat(advantage), flat(advantage + value)


def _is_stuck(batch: Batch) -> jax.Array:
    """Whether episodes only run out of time, at no cost and with the same loss in every step.

    The same gain in every step is another matter: a policy that balances well earns just that.
    """
    going = ~batch.done
    lowest = jnp.min(batch.reward, initial=0.0, where=going)
    eventful = (going & (batch.reward > lowest)) | batch.terminated | (batch.cost != 0)
    return (lowest < 0) & batch.truncated.any() & ~eventful.any()


def _minibatches(
    key: jax.Array, advantage: jax.Array, hyper: Settings
) -> tuple[jax.Array, jax.Array]:
    """The rows [steps, size] of each minibatch, and the weights [samples] that undo their bias.

    Most advantages are near 0, and teach the policy and the critic little. A pass therefore draws
    only half as many samples as there are, and favours those with a large advantage.
    """
    draw_key, order_key = jax.random.split(key)
    size = jnp.abs(advantage) + 1e-9
    priority = _EVEN_PRIORITY + (1 - _EVEN_PRIORITY) * size / size.mean()
    drawn = draw_by_priority(draw_key, priority, -(-len(advantage) // 2))
    order = minibatches(order_key, len(drawn), hyper.minibatch_size, hyper.policy_passes)
    return drawn[flat(order)], 1 / priority


def _minimised(
    loss: Callable,
    start: tuple[Params, optax.OptState],
    rows: jax.Array,
    rate: jax.Array,
) -> tuple[Params, optax.OptState]:
    """The parameters and Adam's state after a step for each minibatch in `rows` [steps, size]."""

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        params, adam = carry
        change, adam = _ADAM.update(shared_gradient(loss, params, rows), adam)
        return (optax.tree.add_scale(params, -rate, change), adam), None

    return jax.lax.scan(step, start, rows)[0]


def _step_metrics(
    acted: Distribution, policy: Policy, samples: Samples, hyper: Settings
) -> Metrics:
    """How far the policy moved from the one that `acted`, on a minibatch's worth of samples."""
    rows = evenly_spaced(len(samples.action), min(hyper.minibatch_size, len(samples.action)))
    before, after = acted.at(rows), policy.at(samples.features[rows])
    ratio = jnp.exp(after.clipped_log_prob(samples.action[rows]) - samples.log_prob[rows])
    clipped = jnp.mean(jnp.abs(ratio - 1) > hyper.clip_ratio)
    return {"kl": before.mean_kl(after), "clip_fraction": clipped} | after.metrics()


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    policy, action = state.policy, flat(batch.action)
    acted = policy.head(flat(batch.output), flat(batch.features), policy.params)
    samples = Samples(flat(batch.features), action, acted.clipped_log_prob(action))
    steering, penalty, metrics = steer(state.steering, batch, policy.spec, progress, hyper)
    keep_key, draw_key = jax.random.split(jax.random.fold_in(key, 2))
    signal, model = _signal(state, batch, penalty, keep_key, hyper)
    inputs, advantage, targets = _advantages(state, samples, batch, signal, penalty, hyper)
    metrics |= value_metrics(advantage, targets)
    # Values are in units of an episode's reward, so their scale starts at 1. The first batch's
    # spread can be far smaller, and a critic on that scale would lag the policy's first successes.
    critic = state.value.rescaled(targets)
    targets = (targets - critic.shift) / critic.scale

    advantage = standardize(advantage)
    # Where a few violations make up the advantages' spread, noise is often their cause. A typical
    # advantage is then small, and so is the bonus.
    typical = jnp.exp(jnp.log(jnp.abs(advantage - jnp.median(advantage[::17])) + 1e-9).mean())
    # The bonus fades out, since the delivered policy will have next to no noise. It lasts longer
    # for a rare target, where noise supplies the violations to learn from. A task that is slow
    # enough for held actions smooths noise away by itself, and goes on needing it to explore.
    fading = jax.nn.relu(1 - progress / (_EXPLORING * rarity(hyper) ** 2))
    share = fading if hyper.action_repeat == 1 else 1.0
    entropy_bonus = hyper.entropy_bonus * share * typical / _USUAL_ADVANTAGE
    # A stuck policy, such as a car that never starts, has only the critic's errors to learn from.
    # Its mean action is drawn back to the middle instead, until something happens again.
    stuck = _is_stuck(batch)
    rows, weight = _minibatches(key, advantage, hyper)
    advantage, bound = weight * advantage * ~stuck, jnp.where(stuck, 0.0, 1.0)

    def actor_loss(params: Params, rows: jax.Array) -> jax.Array:
        features = samples.features[rows]
        new = policy.head(policy.output(features, params, apply_to_minibatch), features, params)
        ratio = jnp.exp(new.clipped_log_prob(samples.action[rows]) - samples.log_prob[rows])
        # Far beyond the action's bounds no noise changes the action, and learning would stop.
        outside = jax.nn.relu(jnp.abs(new.gaussian.mean) - bound)
        return (
            clipped_loss(ratio, advantage[rows], hyper.clip_ratio)
            + _BOUND_PENALTY * jnp.sum(weight[rows, None] * outside**2) / max(outside.size, 1)
            - entropy_bonus * new.spread()
        )

    def critic_loss(params: Params, rows: jax.Array) -> jax.Array:
        errors = apply_to_minibatch(params, inputs[rows], hyper.activation)[:, 0] - targets[rows]
        return jnp.mean(weight[rows] * errors**2) / 2

    actor_rate, critic_rate = (1 - progress) * hyper.actor_lr, (1 - progress) * hyper.critic_lr
    (actor, adam), ((value, critic_adam), (predictor, model_adam)) = side_by_side(
        lambda: _minimised(actor_loss, (policy.params, state.adam), rows, actor_rate),
        lambda: (
            _minimised(critic_loss, (critic.params, critic.optimizer), rows, critic_rate),
            cost_model.learned(model, policy, draw_key, (1.05 - progress) * _COST_MODEL_RATE),
        ),
    )
    model = model._replace(params=predictor, adam=model_adam)
    critic = critic._replace(params=value, optimizer=critic_adam)
    widest = jnp.log(jnp.maximum(_WIDEST_NOISE, hyper.initial_std))
    actor |= {"log_std": jnp.clip(actor["log_std"], LOG_STD_RANGE[0], widest)}
    state = State(policy.replace(params=actor), critic, adam, steering, model)
    return state, metrics | _step_metrics(acted, state.policy, samples, hyper)
