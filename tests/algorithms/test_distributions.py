"""Discrete choices, against SciPy and against derivatives of the divergence itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from evo_jax.algorithms.common.distributions import Gaussian, Mixed
from evo_jax.optim.fisher import fisher_product

MASK = np.array([1, 0, 1, 1, 1, 1.0])
LOGITS = np.array([0.3, 9.0, 1.0, -1.0, 0.5, 0.0])
CHANCES = special.softmax([0.3, -np.inf, 1.0, -1.0]), special.softmax([0.5, 0.0])


def mixed(mean=0.2, log_std=-1.0, logits=LOGITS, **options):
    """A choice of four, a real number, and a choice of two."""
    gaussian = Gaussian(mean + jnp.zeros((*np.shape(logits)[:-1], 1)), log_std + jnp.zeros(1))
    return Mixed(gaussian, Mixed.table(logits, MASK, (4, 2)), (True, False, True), **options)


def test_samples_follow_the_chances_and_never_a_masked_value():
    noise = np.random.default_rng(0).normal(size=(200_000, 3))
    noise[:4] = np.array([[np.inf], [-40.0], [8.0], [1e-30]])
    drawn = np.asarray(mixed(logits=np.tile(LOGITS, (len(noise), 1))).sample(noise))
    for column, chances in zip((0, 2), CHANCES, strict=True):
        counts = np.bincount(drawn[:, column].astype(int))
        assert not counts[chances == 0].any()
        assert stats.chisquare(counts[chances > 0], len(noise) * chances[chances > 0]).pvalue > 1e-3
    np.testing.assert_allclose(drawn[4:, 1], 0.2 + np.exp(-1) * noise[4:, 1], atol=1e-5)


def test_no_noise_and_a_greedy_policy_take_the_likeliest_allowed_values():
    assert mixed().sample(np.zeros(3)).tolist() == pytest.approx([2, 0.2, 0])
    assert mixed(greedy=True).sample(np.array([3.0, 0, 3])).tolist() == pytest.approx([2, 0.2, 0])


def test_logits_that_are_not_finite_still_obey_the_mask():
    for logits in (np.full(6, np.nan), np.full(6, -np.inf)):
        assert mixed(logits=logits).sample(np.array([0.7, 0, 0]))[0] in (0, 2, 3)


def test_likelihood_entropy_and_divergence_match_scipy():
    normal, own = stats.norm(0.2, np.exp(-1)), mixed()
    expected = np.log(CHANCES[0][3] * CHANCES[1][1]) + normal.logpdf(0.7)
    assert own.log_prob(np.array([3, 0.7, 1])) == pytest.approx(expected, rel=1e-5)
    assert own.entropy() == pytest.approx(normal.entropy() + sum(map(stats.entropy, CHANCES)), 1e-5)
    to_even = stats.entropy(CHANCES[0], MASK[:4]) + stats.entropy(CHANCES[1], MASK[4:])
    assert own.kl(mixed(logits=0 * LOGITS)) == pytest.approx(to_even, rel=1e-5)


def test_the_fisher_product_is_the_hessian_of_the_mean_divergence():
    rng = np.random.default_rng(0)
    x, params, vector = rng.normal(size=(9, 2)), *jnp.asarray(rng.normal(size=(2, 15)))

    def at(p, x=x):
        output = jnp.tanh(x @ p[:14].reshape(2, 7))
        return mixed(output[:, :1], p[14], output[:, 1:])

    hessian = jax.jit(jax.hessian(lambda p: at(params).mean_kl(at(p))))(params)
    product = jax.jit(lambda: fisher_product(at, params, jnp.asarray(x))(vector))()
    np.testing.assert_allclose(product, hessian @ vector, atol=1e-4)
