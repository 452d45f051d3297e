"""RCPO (Tessler et al., 2019) in OmniSafe's form: a multiplier and a natural-gradient step."""

from typing import NamedTuple

import jax

from evo_jax.algorithms.common.batch import Batch, Metrics
from evo_jax.algorithms.common.multiplier import Multiplier, init_multiplier
from evo_jax.algorithms.common.on_policy.estimates import Estimators, estimate, init_networks
from evo_jax.algorithms.common.on_policy.trust_region import natural_update
from evo_jax.algorithms.common.policy import Policy
from evo_jax.envs.spec import Spec
from evo_jax.settings.declarations import settings_class
from evo_jax.settings.parts import MultiplierSettings, OnPolicySettings, TrustRegionSettings


@settings_class
class Settings(MultiplierSettings, TrustRegionSettings, OnPolicySettings):
    """Natural gradient with a Lagrange multiplier."""

    max_kl: float = 0.005
    fisher_stride: int = 8


class State(NamedTuple):
    """The policy, the reward and cost critics, and the Lagrange multiplier."""

    policy: Policy
    estimators: Estimators
    multiplier: Multiplier


def init(key: jax.Array, spec: Spec, hyper: Settings) -> State:
    """Return untrained networks, with the multiplier at `multiplier_init`."""
    return State(*init_networks(key, spec, hyper), init_multiplier(hyper.multiplier_init))


def update(
    state: State, batch: Batch, key: jax.Array, progress: jax.Array, hyper: Settings
) -> tuple[State, Metrics]:
    """Take an Adam step on the multiplier, then a TRPO step on the Lagrangian advantage."""
    estimators, estimates = estimate(state.estimators, state.policy, batch, key, hyper)
    violation = (estimates.mean_cost - hyper.cost_limit) / estimates.cost_unit
    multiplier = state.multiplier.updated(violation, hyper.multiplier_lr)
    advantage = multiplier.blend(estimates)
    policy, metrics = natural_update(state.policy, estimates.samples, advantage, hyper)
    metrics |= estimates.metrics | {"multiplier": multiplier.value}
    return State(policy, estimators, multiplier), metrics
