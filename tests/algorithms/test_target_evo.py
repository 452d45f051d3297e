"""Exploration and step size in a target's trust-region learner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from toys import Throttle, make_batch

from evo_jax.algorithms import target_evo as target
from evo_jax.algorithms.common.encoder import Normalizer
from evo_jax.algorithms.common.on_policy.estimates import Estimates
from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.jobs.resolution import resolve
from evo_jax.training import epoch


def drifting(correlation):
    """Observations that follow an autoregression, beside one that never changes."""
    noise = np.random.default_rng(0).normal(size=(2001, 20))
    drift = signal.lfilter([1], [1, -correlation], noise, axis=0)
    obs = jnp.float32(np.stack([drift, np.full_like(drift, 9.81)], axis=-1))
    return make_batch(*np.zeros((2, 2000, 20)))._replace(obs=obs[:-1], next_obs=obs[1:])


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.98])
def test_the_correlation_time_of_an_autoregression(correlation):
    found = target.correlation_time(drifting(correlation))
    assert found == pytest.approx(1 / (1 - correlation), rel=0.2)


@pytest.mark.parametrize(
    ("correlation", "progress", "hold"), [(0.99, 0.1, 8), (0.5, 0.1, 1), (0.99, 0.96, 1)]
)
def test_noise_is_held_and_wide_only_early_on_a_slow_task(correlation, progress, hold):
    policy = jax.jit(
        lambda: init_policy(jax.random.PRNGKey(0), Throttle.spec, Hyper(initial_std=0.1))
    )()
    policy, asked = jax.jit(target.with_exploration)(
        policy, drifting(correlation), progress, Hyper()
    )
    assert asked.held(jnp.arange(16)).tolist() == np.arange(0, 16, hold).repeat(hold).tolist()
    assert np.exp(policy.params["log_std"]) == pytest.approx(0.5 if hold > 1 else 0.1)


def test_only_steps_that_drew_noise_are_credited():
    estimates = Estimates(None, jnp.ones(8), jnp.ones(8), 0.0)
    credited = target.at_fresh_noise(estimates, make_batch(*np.zeros((2, 4, 2))), 3)
    assert credited.cost_advantage.tolist() == [1, 1, 0, 0, 0, 0, 1, 1]


def test_the_trust_region_closes_and_the_prices_cap_lifts():
    hyper = Hyper(max_kl=1.0, settling=0.5, max_price=3.0)
    steps = [target.scheduled(hyper, progress, 1) for progress in (0.4, 0.75, 1.0)]
    np.testing.assert_allclose([step.max_kl for step in steps], [1, 0.5, 0.01])
    assert steps[0].max_price == 3 and 3 < steps[1].max_price < steps[2].max_price < 15


def test_the_aim_tightens_geometrically_to_two_standard_errors_under_the_target():
    hyper, last = (
        Hyper(violation_target=0.05, tightening=0.6),
        0.05 - 2 * stats.binom.std(1000, 0.05) / 1000,
    )
    aims = [target.aimed_rate(jnp.array(progress), hyper) for progress in (0.0, 0.3, 0.6, 0.9)]
    np.testing.assert_allclose(aims, [0.5, np.sqrt(0.5 * last), last, last], rtol=1e-5)
    assert target.aimed_rate(jnp.array(0.9), Hyper(violation_target=1e-4)) == pytest.approx(5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("progress", "mean"), [(0.4, 1.5), (0.6, 1.0)])
def test_the_observations_statistics_freeze_while_training_settles(progress, mean):
    hyper = Hyper(violation_target=0.05, settling=0.5, hidden_sizes=(2,))
    batch = make_batch(*np.zeros((2, 2, 2)))._replace(obs=jnp.full((2, 2, 2), 2.0))

    @jax.jit
    def learn(key):
        state = target.init(key, Throttle.spec, hyper)
        policy = state.policy.replace(normalizer=Normalizer(4.0, jnp.ones(2), jnp.ones(2)))
        return epoch.learn(target, state._replace(policy=policy), batch, key, progress, hyper)[0]

    assert learn(jax.random.PRNGKey(0)).policy.normalizer.mean == pytest.approx([mean] * 2)


def test_the_papers_preset_keeps_the_target_in_its_plain_form():
    hyper = resolve({"preset": "paper", "violation_target": 0.05}).hyper
    assert target.aimed_rate(jnp.array(0.0), hyper) == pytest.approx(0.05)
    last = target.scheduled(hyper, jnp.array(0.999), 1)
    assert (last.max_kl, last.max_price, last.entropy_bonus) == pytest.approx((0.01, 0, 0))


def test_a_short_run_feeds_back_harder():
    paces = [target.paced(Hyper(feedback_rate=0.02), 1 / epochs) for epochs in (2500, 250, 10)]
    np.testing.assert_allclose([pace.feedback_rate for pace in paces], [0.02, 0.1, 0.12], rtol=1e-5)


@pytest.mark.parametrize(("aim", "weight"), [(0.1, 1), (0.0175, 4), (0.001, 25)])
def test_violating_episodes_weigh_more_only_under_a_very_small_aim(aim, weight):
    hyper = Hyper(violation_target=aim, target_margin=0.0)
    batch, estimates = make_batch([[20, 1], [20, 1]], [[0, 0], [1, 1]]), Estimates(None, 0, 1.0, 0)
    weighed = target.with_rare_tail(estimates, batch, jnp.array(0.9), hyper)
    np.testing.assert_allclose(weighed.cost_advantage, [weight, 1, weight, 1], rtol=1e-5)
