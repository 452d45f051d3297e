"""EVO's update on made-up batches, and the epoch around it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import Throttle, examples, make_batch

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.hyper import Hyper
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.jobs.resolution import resolve
from evo_jax.training import epoch

KEY = jax.random.PRNGKey(0)
HYPER = Hyper(hidden_sizes=(8,), tail_samples=200, history_episodes=400, prioritization=True)
COSTS = np.random.default_rng(0).exponential(10, 400)


@functools.partial(jax.jit, static_argnums=0)
def two_updates(algorithm, batch, hyper):
    def update(state, _):
        return algorithm.update(state, batch, KEY, 0.5, hyper)

    state, metrics = jax.lax.scan(update, algorithm.init(KEY, Throttle.spec, hyper), length=2)
    return state, jax.tree.map(lambda x: x[0], metrics)


def updated(costs=COSTS, ended=True, algorithm=evo, **changes):
    """Each of 400 environments takes one step, which is a whole episode if `ended`."""
    obs, action = np.random.default_rng(1).normal(size=(2, 1, 400, 2)).astype("f4")
    action = action[..., :1] * HYPER.initial_std
    policy_std = np.log(HYPER.initial_std * np.sqrt(2 * np.pi))
    batch = make_batch([costs], np.full((1, 400), ended))._replace(
        obs=obs,
        action=action,
        reward=action[..., 0],
        log_prob=-0.5 * (action[..., 0] / HYPER.initial_std) ** 2 - policy_std,
    )
    return two_updates(algorithm, batch, dataclasses.replace(HYPER, **changes))


def test_without_margin_and_replay_evo_is_cpo():
    plain, _ = updated(algorithm=cpo, cost_limit=12.0)
    stripped, _ = updated(cost_limit=12.0, tail_model="none", prioritization=False)
    whole, _ = updated(cost_limit=12.0)
    for ours, theirs in zip(
        jax.tree.leaves(stripped[: len(plain)]), jax.tree.leaves(plain), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
    assert abs(whole.policy.params["log_std"] - plain.policy.params["log_std"]) > 1e-4


def test_the_risk_boundary_is_the_quantile_at_mu_plus_nu():
    _, metrics = updated(nu_init=0.2)
    level = np.mean(COSTS.mean() >= COSTS) + 0.2
    assert metrics["risk_boundary"] == pytest.approx(np.quantile(COSTS, level), rel=0.07)
    assert metrics["constraint"] == pytest.approx(float(metrics["risk_boundary"]) - 25, abs=1e-4)


def test_the_manuals_variant_constrains_the_mean_beyond_that_quantile():
    exec(examples("algorithms.md")[1], names := {})
    _, metrics = updated(algorithm=names["CvarEvo"](), nu_init=0.2)
    beyond = COSTS[np.quantile(COSTS, np.mean(COSTS.mean() >= COSTS) + 0.2) < COSTS]
    assert metrics["risk_boundary"] == pytest.approx(beyond.mean(), rel=0.07)
    assert metrics["margin"] == pytest.approx(beyond.mean() - COSTS.mean(), rel=0.15)


def test_a_larger_nu_always_asks_for_a_larger_margin():
    """Even beyond the share of peaks, which here is 0.37."""
    margins = [updated(nu_init=nu)[1]["margin"] for nu in (0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)]
    assert (np.diff(margins) > 0.5).all()


@pytest.mark.parametrize("target", [0.3, 0.1])
def test_with_a_target_the_risk_boundary_is_the_quantile_that_it_aims_at(target):
    _, metrics = updated(violation_target=target, tightening=0.4)
    assert metrics["risk_boundary"] == pytest.approx(
        np.quantile(COSTS, 1 - 0.75 * target), rel=0.07
    )


def test_the_aim_falls_geometrically_and_under_the_papers_preset_at_once():
    aims = [evo.aimed_rate(jnp.array(progress), 0.05, 0.6) for progress in (0.0, 0.3, 0.6, 0.9)]
    np.testing.assert_allclose(aims, [0.45, np.sqrt(0.45 * 0.0375), 0.0375, 0.0375], rtol=1e-5)
    hyper = resolve({"algo": "evo", "preset": "paper", "violation_target": 0.05}).hyper
    assert evo.aimed_rate(jnp.array(0.0), 0.05, hyper.tightening) == pytest.approx(0.0375)
    assert hyper.settling == 0 and hyper.prioritization and resolve({}).hyper.prioritization


def test_the_last_steps_are_smaller():
    """The update is made halfway through training."""
    kls = [updated(settling=share, cost_limit=1e3)[1]["kl"] for share in (0.0, 0.5, 1.0)]
    assert kls[0] == kls[1] and 0 < kls[2] <= HYPER.max_kl / 4 < kls[0]


def test_nu_follows_the_mean_cost_and_stops_at_zero():
    for limit, expected in ((5.0, 0.2 + 0.02 * (COSTS.mean() - 5)), (100.0, 0.0)):
        state, _ = updated(nu_init=0.2, nu_lr=0.01, cost_limit=limit)
        assert state.exploitation_range == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_constant_quantile_ablation_uses_only_the_newest_samples():
    changes = {"tail_model": "quantile", "tail_quantile": 0.9, "resampling": "none"}
    _, metrics = updated(**changes, tail_samples=20, prioritization=False)
    newest = COSTS[np.flatnonzero(COSTS.mean() < COSTS)[-20] :]
    assert metrics["effective_samples"] == len(newest)
    assert metrics["risk_boundary"] == pytest.approx(
        np.quantile(newest, 0.9, method="inverted_cdf")
    )


@pytest.mark.parametrize("limit", [0.0, 25.0])
@pytest.mark.parametrize(("cost", "ended"), [(0.0, True), (7.3, True), (1.0, False)])
def test_no_cost_equal_costs_and_no_finished_episode_stay_finite(cost, ended, limit):
    state, metrics = updated(np.full(400, cost), ended, cost_limit=limit)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, metrics)))
    assert metrics["risk_boundary"] == pytest.approx(cost if ended else cost * 20, rel=1e-5)


@pytest.mark.slow
def test_a_non_finite_seed_keeps_its_state_and_spares_the_others():
    hyper, env = dataclasses.replace(HYPER, steps_per_epoch=200), DeviceEnv(Throttle())
    state = jax.jit(functools.partial(epoch.init_state, cpo, env))(jax.random.split(KEY), hyper)
    critics = state.learner.estimators.critics
    critics = critics._replace(shift=critics.shift.at[0].set(3e38))
    estimators = state.learner.estimators._replace(critics=critics)
    spoilt = state._replace(learner=state.learner._replace(estimators=estimators))
    vmapped = jax.jit(functools.partial(epoch.run_epoch, cpo, env, True))

    after, (_, metrics, _) = vmapped(spoilt, 0.0, hyper)

    assert metrics["skipped_updates"].tolist() == [True, False]
    unspoilt, _ = vmapped(state, 0.0, hyper)
    for new, old, sound in zip(
        *(jax.tree.leaves(s.learner) for s in (after, spoilt, unspoilt)), strict=True
    ):
        np.testing.assert_array_equal(new[0], old[0])
        np.testing.assert_array_equal(new[1], sound[1])
    in_turn, _ = jax.jit(functools.partial(epoch.run_epoch, cpo, env, False))(state, 0.0, hyper)
    log_stds = (s.learner.policy.params["log_std"] for s in (in_turn, unspoilt))
    np.testing.assert_allclose(*log_stds, atol=1e-3)
