import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from evo_jax.algorithms.common.distributions import Gaussian
from evo_jax.optim import constrained_step
from evo_jax.optim.fisher import fisher_product, solve
from evo_jax.optim.line_search import backtrack

MAX_KL = 0.01
# The cost's gradient, from the reward's and a random one, and c as a share of the most saved.
CASES = {
    "slack": (lambda g, b: b, -2.0),
    "active from inside": (lambda g, b: b + 2 * g, -0.1),
    "active from outside": (lambda g, b: b, 0.7),
    "on the boundary": (lambda g, b: b + g, 0.0),
    "violated, but the free step mends it": (lambda g, b: 0.1 * b - g, 0.2),
    "infeasible": (lambda g, b: b, 1.5),
    "zero cost gradient": (lambda g, b: 0 * b, -1.0),
    "parallel": (lambda g, b: 3 * g, -0.4),
    "parallel and violated": (lambda g, b: 3 * g, 0.4),
    "opposed": (lambda g, b: -2 * g, 0.4),
}


def general_solver(objective, hessian, constraints):
    region = {"type": "ineq", "fun": lambda x: 1 - x @ hessian @ x / (2 * MAX_KL)}
    return optimize.minimize(
        objective, np.zeros(6), method="SLSQP", constraints=[region, *constraints], tol=1e-12
    ).x


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("case", CASES)
def test_constrained_step_matches_a_general_solver(case, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, 6))
    hessian, g = root @ root.T + np.eye(6), rng.normal(size=6)
    b = CASES[case][0](g, rng.normal(size=6))
    natural_g, natural_b = np.linalg.solve(hessian, g), np.linalg.solve(hessian, b)
    c = CASES[case][1] * (np.sqrt(2 * MAX_KL * b @ natural_b) or 1)

    step = np.asarray(constrained_step(*map(jnp.float32, (g, b, natural_g, natural_b, c)), MAX_KL))

    assert step @ hessian @ step / 2 <= MAX_KL * 1.0001
    if case == "infeasible":
        np.testing.assert_allclose(step, general_solver(lambda x: b @ x, hessian, []), atol=1e-4)
    else:
        limit = {"type": "ineq", "fun": lambda x: -c - b @ x}
        best = general_solver(lambda x: -g @ x, hessian, [limit])
        assert c + b @ step <= 1e-5
        assert g @ step == pytest.approx(g @ best, abs=1e-5)


def test_zero_gradients_give_sane_steps():
    zero, b = jnp.zeros(2), jnp.array([1.0, 0.0])
    np.testing.assert_array_equal(constrained_step(zero, zero, zero, zero, 1.0, MAX_KL), 0)
    np.testing.assert_allclose(constrained_step(zero, b, zero, b, 0.05, MAX_KL), [-0.05, 0])
    np.testing.assert_allclose(constrained_step(b, zero, b, zero, 9.0, 0.5), [1, 0])


@pytest.mark.parametrize("rows", [30, 3000])  # One block, and three.
def test_fisher_product_and_solve_match_the_hessian_of_the_kl(rows):
    rng = np.random.default_rng(0)
    x, params, vector = rng.normal(size=(rows, 3)), rng.normal(size=8), rng.normal(size=8)

    def gaussian(p, x=x):
        return Gaussian(jnp.tanh(x @ p[:6].reshape(3, 2)), p[6:])

    hessian = jax.jit(jax.hessian(lambda p: gaussian(params).mean_kl(gaussian(p))))(params)
    product = fisher_product(gaussian, jnp.asarray(params), jnp.asarray(x))
    np.testing.assert_allclose(product(jnp.asarray(vector)), hessian @ vector, atol=1e-5)
    exact = np.linalg.solve(hessian + 0.1 * np.eye(8), vector)
    np.testing.assert_allclose(solve(product, jnp.asarray(vector), 0.1, 20), exact, atol=1e-3)


def test_backtracking_takes_the_first_accepted_fraction_or_none():
    np.testing.assert_allclose(backtrack(lambda f: (f < 0.7, 2 * f)), [0.64, 1.28], rtol=1e-6)
    assert backtrack(lambda f: (f < 0, f)) == (0, 0)
