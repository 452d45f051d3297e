"""A dial: one network that holds a range of policies, from bold to careful.

In training each environment has a fixed position in [-1, 1], which the policy sees and which scales
that environment's penalty. Afterwards one position is chosen, and folded into the first layer.
"""

import jax
import numpy as np

from evo_jax.algorithms.common.policy import Policy

# The position whose violation rate training steers. It serves until another has been chosen.
UNCHOSEN = 0.5
# Exploration noise is of no use after training, and near a limit it causes violations.
DELIVERED_NOISE = 0.1


def at_positions(
    policies: Policy, positions: np.ndarray, noise_share: float = DELIVERED_NOISE
) -> Policy:
    """Ordinary policies that act as `policies` with a dial do at `positions` [seeds].

    Both are stacked over seeds. Their noise is `noise_share` of the noise that trained. With less
    than all of it, each choice is the likeliest. A position is then chosen for the very choices
    that the policy makes without noise, which can be far from those that it would sample.
    """
    params = jax.tree.map(np.array, policies.params)
    network = params["network"]
    network["hidden_0"]["bias"] += positions[:, None] * params.pop("dial")
    if policies.squashed:
        network["output"]["bias"][:, policies.spec.action_size :] += np.log(noise_share)
    else:
        params["log_std"] += np.log(noise_share)
    greedy = noise_share < 1 and bool(policies.spec.choice_counts)
    return policies.replace(params=params, greedy=greedy)


def at_position(policy: Policy, position: float, noise_share: float = DELIVERED_NOISE) -> Policy:
    """`at_positions` for one seed's policy."""
    stacked = jax.tree.map(lambda x: np.asarray(x)[None], policy)
    return jax.tree.map(lambda x: x[0], at_positions(stacked, np.array([position]), noise_share))
