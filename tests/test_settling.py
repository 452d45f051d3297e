"""Exploration and step size under a violation target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from toys import Throttle, make_batch

from evo_jax.algorithms.parts import settling
from evo_jax.algorithms.parts.on_policy import Estimates
from evo_jax.algorithms.parts.policy import init_policy
from evo_jax.config.hyper import Hyper


def drifting(correlation):
    """Observations that follow an autoregression, beside one that never changes."""
    noise = np.random.default_rng(0).normal(size=(2001, 20))
    drift = signal.lfilter([1], [1, -correlation], noise, axis=0)
    obs = jnp.float32(np.stack([drift, np.full_like(drift, 9.81)], axis=-1))
    return make_batch(*np.zeros((2, 2000, 20)))._replace(obs=obs[:-1], next_obs=obs[1:])


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.98])
def test_the_correlation_time_of_an_autoregression(correlation):
    found = settling.correlation_time(drifting(correlation))
    assert found == pytest.approx(1 / (1 - correlation), rel=0.2)


@pytest.mark.parametrize(
    ("correlation", "progress", "hold"), [(0.99, 0.1, 8), (0.5, 0.1, 1), (0.99, 0.9, 1)]
)
def test_noise_is_held_and_wide_only_early_on_a_slow_task(correlation, progress, hold):
    policy = jax.jit(
        lambda: init_policy(jax.random.PRNGKey(0), Throttle.spec, Hyper(initial_std=0.1))
    )()
    policy = jax.jit(settling.with_exploration)(policy, drifting(correlation), progress, Hyper())
    assert policy.explore(jnp.arange(16)).tolist() == np.arange(0, 16, hold).repeat(hold).tolist()
    assert np.exp(policy.params["log_std"]) == pytest.approx(Hyper.initial_std if hold > 1 else 0.1)


def test_only_steps_that_drew_noise_are_credited():
    estimates = Estimates(None, jnp.ones(8), jnp.ones(8), 0.0)
    credited = settling.at_fresh_noise(estimates, make_batch(*np.zeros((2, 4, 2))), 3)
    assert credited.cost_advantage.tolist() == [1, 1, 0, 0, 0, 0, 1, 1]


def test_the_trust_region_closes_over_the_last_part_of_training():
    bounds = [settling.shrunk(Hyper(max_kl=1.0, settling=0.5), p).max_kl for p in (0.4, 0.75, 1.0)]
    np.testing.assert_allclose(bounds, [1, 0.5, 0.01])
    assert settling.shrunk(Hyper(max_kl=1.0, settling=0.0), 0.999).max_kl == 1
