"""The public parts that your own algorithm builds on. docs/algorithms.md describes each."""

from evo_jax.algorithms.common.batch import Batch
from evo_jax.algorithms.common.multiplier import Multiplier, init_multiplier
from evo_jax.algorithms.common.on_policy.critic import init_adam
from evo_jax.algorithms.common.on_policy.estimates import (
    Estimates,
    Estimators,
    estimate,
    init_networks,
)
from evo_jax.algorithms.common.on_policy.ppo import Minibatch, clipped_update, passes
from evo_jax.algorithms.common.on_policy.trust_region import natural_update
from evo_jax.algorithms.common.policy import Policy, init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.settings.parts import (
    ClipSettings,
    MultiplierSettings,
    OnPolicySettings,
    TrustRegionSettings,
)
from evo_jax.settings.values import Choice, Real, Whole, setting, switch

__all__ = [
    "Batch",
    "Choice",
    "ClipSettings",
    "Estimates",
    "Estimators",
    "Hyper",
    "Minibatch",
    "Multiplier",
    "MultiplierSettings",
    "OnPolicySettings",
    "Policy",
    "Real",
    "TrustRegionSettings",
    "Whole",
    "clipped_update",
    "estimate",
    "init_adam",
    "init_multiplier",
    "init_networks",
    "init_policy",
    "natural_update",
    "passes",
    "setting",
    "switch",
]
