"""A policy's surrogate objectives and their natural gradients, on a flat parameter vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from evo_jax.algorithms.common.batch import Metrics, evenly_spaced
from evo_jax.algorithms.common.distributions import Distribution
from evo_jax.algorithms.common.on_policy.estimates import Samples
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.common.sharing import Share
from evo_jax.optim.constrained import natural_step
from evo_jax.optim.fisher import fisher_product, solve
from evo_jax.optim.line_search import backtrack
from evo_jax.settings.parts import TrustRegionSettings


class TrustRegion:
    """Natural gradients and a line search around `policy`, estimated from one batch's `samples`.

    The Fisher matrix H is estimated from one sample in `fisher_stride`. An instance holds traced
    values, so it is valid only within the update that made it.
    """

    def __init__(self, policy: Policy, samples: Samples, hyper: TrustRegionSettings) -> None:
        count = len(samples.features)
        subset = samples.features[evenly_spaced(count, max(count // hyper.fisher_stride, 1))]
        self._share, subset_share = Share(count), Share(len(subset))
        samples, subset = self._share.own(samples), subset_share.own(subset)
        self._policy, self._samples, self._hyper = policy, samples, hyper
        self._params, self._unravel = ravel_pytree(policy.params)

        def measure(params: jax.Array) -> tuple[jax.Array, Distribution]:
            distribution = self._distribution(params, samples.features)
            return distribution.log_prob(samples.action), distribution

        self._log_prob, self._log_prob_vjp, self._old = jax.vjp(measure, self._params, has_aux=True)
        product = fisher_product(self._distribution, self._params, subset)
        self._fisher = lambda vector: subset_share.mean(product(vector))

    def _distribution(self, params: jax.Array, features: jax.Array) -> Distribution:
        return self._policy.at(features, self._unravel(params))

    def gradients(self, advantage: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the gradient g of mean(ratio · advantage), and the natural gradient H⁻¹g.

        `advantage` is [samples], and both results are [parameters].
        """
        local = self._share.own(advantage)
        (gradient,) = self._share.mean(self._log_prob_vjp(local / len(local)))
        hyper = self._hyper
        return gradient, solve(self._fisher, gradient, hyper.cg_damping, hyper.cg_iterations)

    def search(
        self, step: jax.Array, acceptable: Callable[[jax.Array], jax.Array]
    ) -> tuple[Policy, Metrics]:
        """Backtrack along `step` until the KL bound holds and `acceptable` agrees.

        Args:
            step: The proposed change of the flattened parameters, [parameters].
            acceptable: Maps the probability ratios minus 1, [samples], to whether to accept them.

        Returns:
            The new policy, which is unchanged if no fraction of the step is accepted, and metrics.
        """

        def judge(fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
            new = self._distribution(self._params + fraction * step, self._samples.features)
            change = jnp.expm1(new.log_prob(self._samples.action) - self._log_prob)
            kl, change = self._share.mean(self._old.mean_kl(new)), self._share.joined(change)
            return (kl <= self._hyper.max_kl) & acceptable(change), kl

        fraction, kl = backtrack(judge)
        # A non-finite step stays non-finite at fraction 0, so the epoch's guard reports it.
        params = self._unravel(self._params + fraction * step)
        noise = self._share.mean(self._policy.at(self._samples.features, params).metrics())
        metrics = {"kl": kl, "step_fraction": fraction} | noise
        return self._policy.replace(params=params), metrics


def natural_update(
    policy: Policy, samples: Samples, advantage: jax.Array, hyper: TrustRegionSettings
) -> tuple[Policy, Metrics]:
    """Take a TRPO step for `advantage` [samples], and return the new policy and metrics.

    The step follows the natural gradient, and is shortened until the KL bound holds and the
    surrogate objective does not fall.
    """
    region = TrustRegion(policy, samples, hyper)
    step = natural_step(*region.gradients(advantage), hyper.max_kl)
    return region.search(step, lambda change: change @ advantage >= 0)
