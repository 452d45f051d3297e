import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from evo_jax.tail import GPD, fit_gpd
from evo_jax.tail.peaks import effective_size, fit_tail, weighted_quantile

fit, fit_peaks = jax.jit(fit_gpd), jax.jit(fit_tail)
SHAPES = [-0.4, -0.2, 0.0, 0.3, 0.8]


def shortfall(found, samples):
    """How far the mean log-likelihood is under that of SciPy's fit."""
    shape, _, scale = stats.genpareto.fit(samples, floc=0)
    best = stats.genpareto.logpdf(samples, shape, 0, scale).mean()
    return best - stats.genpareto.logpdf(samples, float(found.shape), 0, float(found.scale)).mean()


@pytest.mark.parametrize("shape", [*SHAPES, 1e-7, -1e-4, 0.019])
def test_distribution_matches_scipy(shape):
    ours, theirs = GPD(jnp.float32(shape), jnp.float32(2)), stats.genpareto(shape, 0, 2)
    x, levels = np.array([-1, 0, 0.1, 1, 4, 30]), np.array([0, 0.3, 0.95, 0.999])
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), rtol=1e-5)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=1e-5)
    np.testing.assert_allclose(ours.quantile(levels), theirs.ppf(levels), rtol=1e-4)
    beyond = theirs.expect(lb=theirs.ppf(0.9), conditional=True)
    assert ours.cvar(0.9) == pytest.approx(beyond, rel=1e-3)
    assert GPD(jnp.float32(1.2), jnp.float32(2)).cvar(0.9) == np.inf


@pytest.mark.parametrize("shape", [0.0, 1e-8, -1e-6])
def test_gradients_at_shape_zero_have_their_closed_form(shape):
    z = 1.5
    gradient = jax.grad(lambda gpd: gpd.log_prob(2 * z))(GPD(shape, 2.0))
    np.testing.assert_allclose(gradient, [z * z / 2 - z, (z - 1) / 2], rtol=1e-4)
    slope = jax.grad(lambda s: GPD(s, 2.0).quantile(0.9))(shape)
    assert slope == pytest.approx(np.log(0.1) ** 2, rel=1e-4)


def test_gradients_at_the_edge_of_the_support():
    gradient = jax.grad(lambda gpd, x: gpd.log_prob(x))
    assert gradient(GPD(-0.5, 1.0), 2.0) == gradient(GPD(-0.5, 1.0), 3.0) == (0, 0)
    # At shape -1/2 the log density is log(1 - x / 2σ) - log σ.
    assert gradient(GPD(-0.5, 1.0), 1.99).scale == pytest.approx(0.995 / 0.005 - 1, rel=1e-3)


@pytest.mark.parametrize("size", [100, 2000])
@pytest.mark.parametrize("shape", SHAPES)
def test_fit_reaches_scipys_likelihood(shape, size):
    for seed, scale in enumerate([1e-3, 1.0, 500.0]):
        samples = stats.genpareto.rvs(shape, 0, scale, size, random_state=seed)
        assert shortfall(fit(samples), samples) < 2e-5


@pytest.mark.parametrize("shape", SHAPES)
def test_weights_count_as_repeats_and_masked_samples_as_nothing(shape):
    samples = stats.genpareto.rvs(shape, 0, 3, 400, random_state=1)
    counts = np.random.default_rng(1).integers(0, 4, 400)
    spoilt = np.where(counts > 0, samples, np.nan)
    assert shortfall(fit(spoilt, counts * 0.37), np.repeat(samples, counts)) < 2e-5
    assert shortfall(fit(spoilt, counts > 0), samples[counts > 0]) < 2e-5


def test_few_peaks_give_an_exponential_of_the_same_mean():
    np.testing.assert_allclose(fit(np.array([1.0, 5.0, 0.0])), [0, 3], rtol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(st.sampled_from([0, 0, 0, 1, 2, 7, 1000]), max_size=32), st.floats(0, 1))
def test_margin_is_finite_and_bounded_for_tied_costs(costs, exploitation_range):
    weights = np.arange(32) < len(costs)
    mean = np.mean(costs) if costs else 0.0
    tail = fit_peaks(np.pad(np.array(costs, float), (0, 32 - len(costs))), weights * 1.0, mean)
    assert np.isfinite(jax.tree.leaves(tail)).all()
    assert 0 <= tail.margin(exploitation_range) <= 1.5001 * (max(costs, default=0) - mean)


def test_risk_boundary_is_the_quantile_that_a_target_asks_for():
    costs = np.random.default_rng(0).exponential(10, 20_000)
    tail = fit_peaks(costs, np.ones_like(costs), costs.mean())
    boundary = tail.threshold + tail.margin(1 - 0.05 / tail.share)
    assert boundary == pytest.approx(-10 * np.log(0.05), rel=0.03)


def test_weighted_quantile_and_effective_size():
    samples, weights = jnp.array([9.0, 1.0, 5.0, 99.0]), jnp.array([1.0, 2.0, 1.0, 0.0])
    assert [weighted_quantile(samples, weights, q) for q in (0.5, 0.7, 0.99)] == [1, 5, 9]
    assert effective_size(weights) == pytest.approx(16 / 6)
