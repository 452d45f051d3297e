"""The pieces that the on-policy algorithms share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import Throttle, make_batch

from evo_jax.algorithms.common.batch import draw_by_priority, evenly_spaced, minibatches
from evo_jax.algorithms.common.distributions import Gaussian
from evo_jax.algorithms.common.encoder import Normalizer
from evo_jax.algorithms.common.networks import apply_mlp, apply_to_minibatch, init_mlp
from evo_jax.algorithms.common.on_policy.critic import gae, init_critic, next_values
from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.common.recent import init_window, mean_cost
from evo_jax.algorithms.evo import history, replay
from evo_jax.algorithms.hyper import Hyper

KEY = jax.random.PRNGKey(0)
mean_cost = jax.jit(mean_cost, static_argnums=2)


@pytest.mark.parametrize("seed", range(5))
def test_gae_matches_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    reward, value, next_value = rng.normal(size=(3, 40))
    terminated, truncated = rng.random((2, 40)) < 0.1
    expected = np.zeros(40)
    for start in range(40):
        for t in range(start, 40):
            bootstrap = 0.0 if terminated[t] else 0.9 * next_value[t]
            expected[start] += (0.9 * 0.8) ** (t - start) * (reward[t] + bootstrap - value[t])
            if terminated[t] or truncated[t]:
                break
    found = jax.jit(gae)(reward, value, next_value, terminated, truncated, 0.9, 0.8)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_next_values_are_those_of_the_observations_before_any_restart():
    rng, hyper = np.random.default_rng(0), Hyper(hidden_sizes=(4,))
    done = rng.random((30, 3)) < [0, 0.1, 0.9]
    obs, last = rng.normal(size=(31, 3, 2)), rng.normal(size=(30, 3, 2))
    next_obs = np.where(done[..., None], last, obs[1:])
    batch = make_batch(np.zeros((30, 3)), done)._replace(obs=obs[:-1], next_obs=next_obs)

    @jax.jit
    def both(batch):
        policy, critic = init_policy(KEY, Throttle.spec, hyper), init_critic(KEY, 2, hyper)
        critic = critic._replace(params=jax.tree.map(lambda x: x + 0.3, critic.params))
        own, following = (critic.value(policy.features(x)) for x in (batch.obs, batch.next_obs))
        return next_values(critic, policy, batch, own), following

    found, expected = both(batch)
    assert expected.std() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_an_epoch_with_no_finished_episode_is_not_a_cost_of_zero():
    unfinished = make_batch(np.full((4, 2), 0.5), np.zeros((4, 2)))
    window, cost = mean_cost(init_window(3), unfinished, 100)
    assert cost == 50
    window, cost = mean_cost(window, make_batch([[1, 2]] * 4, [[0, 0]] * 3 + [[1, 1]]), 100)
    assert cost == 6
    assert mean_cost(window, unfinished, 100)[1] == 6


def test_mean_cost_takes_the_whole_epoch_and_tops_up_from_the_newest():
    window, cost = mean_cost(init_window(3), make_batch([[1, 2], [3, 10]], np.ones((2, 2))), 9)
    assert cost == 4
    assert mean_cost(window, make_batch([[2, 0], [0, 0]], [[1, 0], [0, 0]]), 9)[1] == 5


def test_normalizer_matches_numpy_over_uneven_batches():
    data = np.random.default_rng(0).normal(5, 3, (60, 2))
    normalizer = Normalizer(0.0, np.zeros(2), np.ones(2)).updated(data[:7]).updated(data[7:])
    np.testing.assert_allclose(normalizer[1:], [data.mean(0), data.var(0)], rtol=1e-5)


def test_compressed_observations_are_numpys_asinh_at_any_size():
    policy = init_policy(KEY, Throttle.spec, Hyper(compress_obs=True))
    obs = np.outer([0, 1e-8, 1e-3, 0.5, 4, 1e4, 1e17], [1, -1]).astype(np.float32)
    np.testing.assert_allclose(policy.features(obs), 3 * np.arcsinh(obs / 3), 1e-6, 1e-6)
    assert np.isfinite(policy.features(np.float32([3e38, -3e38]))).all()


def test_a_minibatchs_faster_gradient_is_the_usual_one():
    params, x = init_mlp(KEY, 5, (7, 3), 2), jax.random.normal(KEY, (11, 5))

    def gradient(apply):
        return jax.jit(jax.grad(lambda p: jnp.sin(apply(p, x, "silu")).sum()))(params)

    found, expected = gradient(apply_to_minibatch), gradient(apply_mlp)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-5), found, expected)


def test_rescaling_a_critic_keeps_its_values():
    critic = jax.jit(lambda: init_critic(KEY, 3, Hyper(hidden_sizes=(4,))))()
    critic = critic._replace(params=jax.tree.map(lambda x: x + 0.3, critic.params))
    rescaled = critic.rescaled(jnp.array([100.0, 300.0]))
    assert rescaled.scale > 5
    np.testing.assert_allclose(rescaled.value(jnp.eye(3)), critic.value(jnp.eye(3)), rtol=1e-4)


@pytest.mark.parametrize(("samples", "size"), [(100, 10), (103, 10), (5, 64)])
def test_each_pass_of_minibatches_covers_every_sample(samples, size):
    for rows in minibatches(KEY, samples, size, 2):
        assert set(np.ravel(rows)) == set(range(samples))


def test_a_subsample_favours_no_environment():
    counts = np.bincount(evenly_spaced(20_000, 2500) % 20)
    assert counts.min() > 100 and counts.max() < 150


def test_replay_draws_in_proportion_to_priority():
    counts = replay.draw_counts(KEY, jnp.array([0.0, 1.0, 3.0, 0.0]), 4000)
    assert counts.sum() == 4000 and counts[0] == counts[3] == 0
    assert stats.binomtest(int(counts[1]), 4000, 0.25).pvalue > 1e-3
    assert not replay.draw_counts(KEY, jnp.zeros(4), 4000).any()


def test_replay_weights_equal_appending_the_drawn_steps():
    weighted = replay.with_replay(jnp.array([1.0, 2.0, 6.0]), jnp.array([0.0, 0.0, 2.0]))
    assert weighted.mean() == pytest.approx(np.mean([1, 2, 6, 6, 6]))


def test_each_step_knows_its_episodes_whole_cost():
    batch = make_batch([[1], [2], [4], [8]], [[0], [1], [0], [0]])
    assert replay.whole_episode_cost(batch).ravel().tolist() == [3, 3, 12, 12]


def test_resampling_weighs_scales_or_drops_earlier_episodes():
    policy = jax.jit(lambda: init_policy(KEY, Throttle.spec, Hyper(initial_std=1.0)))()
    buffer = history.init_history(3, history.EPISODE_PROBES, Throttle.spec)
    # The older episode's actions were likelier then, each by 0.1, than under the policy now.
    for cost, extra in ((7.0, 0.1), (4.0, 0.0)):
        batch = make_batch([[cost]], [[1]])
        batch = batch._replace(log_prob=batch.log_prob + stats.norm.logpdf(0) + extra)
        buffer = jax.jit(history.record_costs)(buffer, batch)
    ratio = np.exp(-0.1 * history.EPISODE_PROBES)
    expected = {
        "weighted": [[4, 7, 0], [1, ratio, 0]],
        "literal": [[4, 7 * ratio, 0], [1, 1, 0]],
        "none": [[4, 7, 0], [1, 0, 0]],
    }
    for mode, samples in expected.items():
        np.testing.assert_allclose(history.resample(buffer, policy, mode), samples, rtol=1e-4)


def test_a_clipped_action_has_the_chance_of_all_draws_beyond_its_bound():
    mean, std = np.array([0.3, -0.8, 1.5, 2.0]), np.array([0.5, 0.9, 0.2, 0.6])
    normal = stats.norm(mean, std)
    expected = [
        normal.logpdf(0.9)[0],
        normal.logcdf(-1)[1],
        normal.logsf(1)[2],
        normal.logcdf(-1)[3],
    ]
    action = np.array([0.9, -1.7, 1.2, -1.1])
    found = Gaussian(mean[:, None], np.log(std)[:, None]).clipped_log_prob(action[:, None])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("mean", [0.0, 1.2, -30.0])
def test_the_clipped_likelihood_gives_the_true_gradient_with_less_noise(mean):
    """The mean clipped action rises with the Gaussian's mean by the chance of not clipping."""
    action = stats.norm(mean, 0.9).ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]

    def terms(likelihood):
        def of(mean):
            return likelihood(Gaussian(mean, jnp.log(0.9)), action)

        return jax.jit(jax.jacfwd(of))(mean) * action[:, 0].clip(-1, 1)

    clipped, plain = terms(Gaussian.clipped_log_prob), terms(Gaussian.log_prob)
    inside = np.diff(stats.norm(mean, 0.9).cdf([-1, 1]))[0]
    assert clipped.mean() == pytest.approx(inside, abs=1e-3) and clipped.var() < 0.9 * plain.var()


@pytest.mark.parametrize("count", [1, 30, 400])
def test_each_sample_is_drawn_as_often_as_its_priority_asks(count):
    priority = np.random.default_rng(count).pareto(2.0, 60) * (np.arange(60) % 7 > 0)
    draw = jax.jit(jax.vmap(lambda key: draw_by_priority(key, priority, count)))
    times = (np.asarray(draw(jax.random.split(KEY, 2000)))[..., None] == np.arange(60)).sum(axis=1)
    expected = count * priority / priority.sum()
    assert (times.sum(axis=1) == count).all() and (np.abs(times - expected) < 1).all()
    np.testing.assert_allclose(times.mean(axis=0), expected, atol=0.04)


@pytest.mark.parametrize("rows", [400, 3200, 8000])
def test_a_constant_observation_is_ignored_in_a_batch_of_any_size(rows):
    policy = init_policy(KEY, Throttle.spec, Hyper(hidden_sizes=(2,), compress_obs=True))
    obs = np.float32([1.0, 9.81]) + np.zeros((rows, 2), np.float32)
    policy = jax.jit(lambda obs: policy.observed(obs).observed(obs))(obs)
    assert not policy.features(obs[0] + 0.01).any()
