"""The mechanism that defines each baseline."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import Throttle, make_batch

from evo_jax.algorithms import cup, focops, p3o, pid_lag, sac_lag, saute, simmer, wcsac
from evo_jax.algorithms.common.distributions import Gaussian
from evo_jax.algorithms.common.multiplier import init_multiplier
from evo_jax.algorithms.common.off_policy.buffer import init_buffer, transitions
from evo_jax.algorithms.common.on_policy.estimates import Estimates
from evo_jax.algorithms.common.on_policy.ppo import Minibatch
from evo_jax.algorithms.hyper import Hyper
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.jobs.resolution import resolve
from evo_jax.training import epoch, rollout
from evo_jax.training.learners import load_algorithm

KEY = jax.random.PRNGKey(0)


def test_the_multiplier_follows_the_violation_and_stops_at_zero():
    first = init_multiplier(0.05)
    assert first.updated(7.0, 0.035).value == pytest.approx(0.085, rel=1e-4)
    assert first.updated(-7.0, 0.035).value == pytest.approx(0.015, rel=1e-4)
    assert first.updated(-7.0, 0.035).updated(-7.0, 0.035).value == 0
    assert init_multiplier(3.0).blend(Estimates(None, 1.0, 2.0, 0.0)) == -1.25


def test_the_budget_follows_its_recursion_and_starts_each_episode_full():
    hyper = Hyper(cost_limit=8.0, num_envs=1, budget_gamma=0.99, unsafe_reward=-1.0)
    env = DeviceEnv(Throttle())

    @jax.jit
    def collect():
        state = epoch.init_state(saute, env, jax.random.PRNGKey(0)[None], hyper)
        noise = rollout.draw_noise(state.key, 45, 1, 1)
        _, batch = rollout.collect(env, state.learner.policy, state.actors, noise)
        return jax.tree.map(lambda x: x[:, 0, 0], batch)

    batch, size, z = collect(), 8 * (1 - 0.99**20) / (0.01 * 20), 1.0
    rewards = saute.shaped_reward(batch, hyper)
    for t, cost in enumerate(np.asarray(batch.cost)):
        z = 1.0 if t % 20 == 0 else z
        assert batch.carry[t, 0] == pytest.approx(max(z, -1), abs=1e-5)
        z = (z - cost / size) / 0.99
        assert rewards[t] == (batch.reward[t] if z > 0 else -1)
    assert 0 < np.sum(rewards == -1) < 45


def test_simmers_controller_is_a_bounded_pid():
    hyper = Hyper(pid_kp=0.02, pid_ki=0.01, pid_kd=0.005, pid_smoothing=0.5)
    start = simmer.BudgetState(jnp.array(20.0), jnp.zeros(10))
    once = start.updated(30.0, hyper)
    assert once.budget == pytest.approx(20 - 5 * 0.035)
    error = (-5 + 19.825 - 30) / 2
    move = 0.02 * error + 0.01 * (error - 5) + 0.005 * (error + 5)
    assert once.updated(30.0, hyper).budget == pytest.approx(19.825 + move)
    assert start.updated(1e6, hyper).budget == 19
    assert start._replace(budget=jnp.array(24.9)).updated(0.0, hyper).budget == 25


def test_simmer_starts_episodes_with_its_share_of_the_limit():
    state = jax.jit(lambda: simmer.init(KEY, Throttle.spec, Hyper(budget_start=0.4)))()
    assert state.policy.first_carry(()) == pytest.approx([0.4])


@pytest.mark.parametrize("level", [0.01, 0.1, 0.5])
def test_gaussian_cvar_is_the_mean_of_the_worst_share(level):
    normal = stats.norm(3, 2)
    expected = normal.expect(lb=normal.isf(level), conditional=True)
    assert wcsac.gaussian_cvar(3.0, 4.0, level) == pytest.approx(expected, rel=1e-4)
    assert wcsac.gaussian_cvar(3.0, 4.0, 1.0) == 3


@pytest.mark.slow
def test_wcsacs_critics_learn_the_mean_and_variance_of_coin_flip_costs():
    """Each step costs 2 with chance 0.3, so Q = 0.6 / (1 - γ) and V = 0.84 / (1 - γ²).

    The cost's critics start where their softplus is flat, as they end up when costs are rare.
    """
    hyper = Hyper(
        gamma=0.7, hidden_sizes=(32,), buffer_size=8000, minibatch_size=256, risk_level=0.1
    )
    hyper = dataclasses.replace(
        hyper, steps_per_epoch=3000, steps_per_update=1, target_rate=0.05, critic_lr=3e-3
    )
    rng = np.random.default_rng(0)
    heads = rng.permutation(8000) < 2400
    batch = make_batch(2.0 * heads[:, None], np.zeros((8000, 1)))
    batch = batch._replace(action=jnp.float32(rng.normal(size=(8000, 1, 1))))

    @jax.jit
    def learn():
        state = wcsac.init(KEY, Throttle.spec, hyper)
        output = state.critics["output"]
        critics = state.critics | {"output": output | {"bias": output["bias"].at[2:4].set(-25.0)}}
        state = state._replace(critics=critics, targets=critics)
        return wcsac.update(state, batch, KEY, 0.0, hyper)

    state, metrics = learn()
    values = wcsac.evaluate(state.critics, jnp.zeros(2), jnp.zeros(1))
    assert values.cost == pytest.approx(2.0, rel=0.07)
    assert values.variance == pytest.approx(0.84 / 0.51, rel=0.1)
    assert metrics["cvar"] == pytest.approx(2 + 1.755 * np.sqrt(0.84 / 0.51), rel=0.07)


@pytest.mark.parametrize("span", [1, 4, 50])
def test_a_stored_stretch_stops_where_its_episode_or_the_rollout_ends(span):
    rng = np.random.default_rng(span)
    reward, cost, next_obs = rng.random((3, 30, 2), np.float32)
    truncated, terminated = rng.random((2, 30, 2)) < 0.1
    batch = make_batch(cost, truncated)._replace(
        reward=reward, terminated=terminated, next_obs=next_obs[..., None]
    )
    found = jax.device_get(jax.jit(transitions, static_argnums=(1, 2))(batch, 0.9, span))
    for row, (first, env) in enumerate(np.ndindex(30, 2)):
        ends = [t for t in range(first, 30) if truncated[t, env] or terminated[t, env]]
        last = min(*ends, first + span - 1, 29)
        weights = 0.9 ** np.arange(last + 1 - first)
        assert found.reward[row] == pytest.approx(weights @ reward[first : last + 1, env], rel=1e-5)
        assert found.cost[row] == pytest.approx(weights @ cost[first : last + 1, env], rel=1e-5)
        discount = 0 if terminated[last, env] else 0.9 * weights[-1]
        assert found.discount[row] == pytest.approx(discount, rel=1e-5)
        assert found.next_obs[row] == next_obs[last, env]


def test_the_replay_buffer_overwrites_its_oldest_steps():
    buffer = init_buffer(5, Throttle.spec)
    for costs in ([[1, 2, 3]], [[4, 5, 6]]):
        buffer = buffer.added(transitions(make_batch(costs, [[0, 0, 0]]), 0.9, 1))
    assert buffer.steps.cost.tolist() == [6, 2, 3, 4, 5] and buffer.filled == 5


def test_the_pid_multiplier_follows_its_formula_and_ignores_a_falling_cost():
    hyper = resolve({"algo": "pid_lag", "pid_smoothing": 0.5}).hyper
    start = pid_lag.PidState(jnp.array(0.3), jnp.array(2.0), jnp.full(10, 20.0))
    assert start.updated(35.0, hyper)[1] == pytest.approx(0.1 * 6 + 0.4 + 0.01 * 7.5)
    assert start.updated(19.0, hyper)[1] == pytest.approx(0.1 * -2 + 0.24, abs=1e-6)
    assert start.updated(-100.0, hyper)[0].integral == 0


def shifted(*shifts):
    """A minibatch whose means moved by `shifts` deviations, with a ratio of 1.5."""
    new = Gaussian(jnp.array(shifts)[:, None], jnp.zeros(1))
    return Minibatch(jnp.arange(len(shifts)), new._replace(mean=0 * new.mean), new, 1.5)


def test_focops_drops_the_samples_that_moved_too_far():
    hyper, advantage = resolve({"algo": "focops"}).hyper, jnp.array([2.0, 50.0])
    assert focops.loss(shifted(0.1, 0.3), advantage, hyper) == pytest.approx((0.005 - 2) / 2)
    assert init_multiplier(1.99).updated(9.0, 0.035, hyper.max_multiplier).value == 2


def test_cups_projection_weighs_cost_against_the_kl():
    found = cup.projection_loss(shifted(0.2), jnp.array([0.1]), 2.0, resolve({"algo": "cup"}).hyper)
    assert found == pytest.approx(2 * (1 - 0.99 * 0.95) / 0.01 * 1.5 * 0.1 + 0.02, rel=1e-5)


@pytest.mark.parametrize(("mean_cost", "penalty"), [(35.0, 0.25), (20.0, 0.1), (5.0, 0.0)])
def test_p3o_pays_only_for_a_predicted_excess(mean_cost, penalty):
    hyper = resolve({"algo": "p3o", "penalty": 3, "gamma": 0.99}).hyper
    estimates = Estimates(None, jnp.ones(1), jnp.full(1, 0.1), mean_cost)
    assert p3o.loss(shifted(0.0), estimates, hyper) == pytest.approx(3 * penalty - 1.2, abs=1e-5)


def test_sac_lags_actor_takes_the_lower_reward_and_prices_cost():
    hyper, values = (
        resolve({"algo": "sac_lag", "temperature": 0.5}).hyper,
        jnp.array([[4.0], [3], [2]]),
    )
    assert sac_lag.actor_loss(values, jnp.array([-2.0]), 3.0, hyper) == (-1 - 3 + 6) / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "changes", "direction"),
    [
        ("crpo", {"cost_limit": 29}, 1),
        ("crpo", {"cost_limit": 27}, -1),
        ("trpo_lag", {"multiplier_init": 0.5}, 1),
        ("trpo_lag", {"multiplier_init": 2}, -1),
        ("ppo", {"cost_limit": 0}, 1),
    ],
)
def test_which_way_a_step_goes_where_reward_and_cost_rise_together(algo, changes, direction):
    """Episodes of one step, whose mean cost is 30."""
    job = resolve({"algo": algo, "initial_std": 1, "hidden_sizes": 2} | changes)
    action = stats.norm.ppf(np.linspace(0.01, 0.99, 64))[None]
    batch = make_batch(30 + action, np.ones((1, 64)))._replace(
        reward=action, action=action[..., None], log_prob=stats.norm.logpdf(action)
    )
    algorithm = load_algorithm(job)
    state, metrics = jax.jit(
        lambda b, h: algorithm.update(algorithm.init(KEY, Throttle.spec, h), b, KEY, 0.0, h)
    )(batch, job.hyper)
    assert np.sign(state.policy.distribution(jnp.zeros(2)).mean) == direction
    assert 0 < metrics["kl"] <= 0.01
