"""The penalty and the steering that the target learners share, and those learners as wholes."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from toys import TINY, Throttle, make_batch

import evo_jax
from evo_jax.algorithms import target_ppo, target_sac
from evo_jax.algorithms.common.encoder import Normalizer
from evo_jax.algorithms.targets import cost_model, steering
from evo_jax.algorithms.targets.penalty import Penalty, reward_after_crash
from evo_jax.jobs.resolution import resolve
from evo_jax.tail import GPD
from evo_jax.training import epoch
from evo_jax.training.units import CostScale


def settings(**changes):
    given = {"violation_target": 0.01, "action_repeat": 1, "steps_per_epoch": 400}
    return resolve(given | changes).hyper


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3])
@pytest.mark.parametrize("cost", [0.0, 20.0, 25.0, 40.0])
def test_the_potential_is_the_mean_excess_over_the_limit(cost, shape):
    penalty = Penalty(*[1.0] * 5, GPD(jnp.array(shape), jnp.array(2.5)))
    expected = stats.genpareto(shape, cost, 2.5).expect(lambda x: x - 25, lb=max(cost, 25))
    assert penalty.potential(jnp.array(cost), 25.0) == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_near_misses_pay_by_default():
    """For an exponential X, E[max(X - headroom, 0)] is its mean times exp(-headroom / mean)."""
    hyper, batch = settings(), make_batch([[1]], [[1]])
    batch = batch._replace(condition=jnp.ones((1, 1, 1)))
    _, penalty, _ = steering.steer(steering.init_steering(hyper), batch, Throttle.spec, 0.0, hyper)
    expected = [2.5 * np.exp(-25 / 2.5), 2.5 * np.exp(-1 / 2.5), 2.5, 7.5]
    paid = penalty.potential(jnp.array([0.0, 24.0, 25.0, 30.0]), 25.0)
    np.testing.assert_allclose(paid, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("bold", "careful", "part"),
    [
        ([22.5, 27.5], [20, 20], 0.2),  # The bold half's costs vary by a tenth around the limit.
        ([22.5, 27.5], [2, 8], 0.2),  # The careful half has given up its spending.
        ([45, 55], [20, 20], 0.2),
        ([5, 45], [20, 20], 1.0),
        ([10, 10], [5, 5], 1.0),
    ],
)
def test_the_penalty_on_all_cost_shrinks_where_bold_episodes_all_spend_the_limit(
    bold, careful, part
):
    hyper = settings(multiplier_init=100)
    batch = make_batch([bold + careful], np.ones((1, 4)))
    batch = batch._replace(condition=jnp.array([[[-0.5], [-0.5], [0.5], [0.5]]]))
    _, penalty, _ = steering.steer(steering.init_steering(hyper), batch, Throttle.spec, 0.0, hyper)
    assert penalty.linear * np.mean(careful) / 25 == pytest.approx(0.35 * part, rel=1e-3)


@pytest.mark.parametrize(("reward", "added"), [(-1.0, -np.sum(0.997 ** np.arange(19))), (1.0, 0.0)])
def test_a_violation_is_no_way_out_of_negative_rewards(reward, added):
    batch = make_batch([[0, 0]], [[0, 0]])
    batch = batch._replace(reward=jnp.full((1, 2), reward), truncated=jnp.zeros((1, 2), bool))
    steps = jnp.array([1, Throttle.spec.max_episode_steps])
    np.testing.assert_allclose(
        reward_after_crash(batch, steps, Throttle.spec, settings()), [added, 0], 1e-4
    )


@pytest.mark.parametrize(
    ("ending", "cost", "added"),
    [
        (["terminated"], 30, -np.sum(0.99 ** np.arange(18))),
        (["terminated"], 0, 0),
        (["truncated"], 30, 0),
        (["terminated", "diverged"], 30, 0),  # `charge_blow_ups` has charged it already.
        ([], 30, 0),
    ],
)
@pytest.mark.parametrize("learner", [target_ppo, target_sac])
def test_only_a_violation_that_terminates_is_charged_for_the_steps_left(
    learner, ending, cost, added, monkeypatch
):
    """The episode has lasted for 2 steps of 20, and the usual reward is -1."""
    algo = learner.__name__.rpartition(".")[2]
    own = {"target_steps": 1, "buffer_size": 400} if learner is target_sac else {}
    hyper = settings(algo=algo, gamma=0.99, minibatch_size=2, hidden_sizes=(2,), **own)
    batch = make_batch([[0], [cost]], [[0], [0]])._replace(
        reward=jnp.array([[-2.0], [0.0]]),
        condition=jnp.zeros((2, 1, 1)),
        features=jnp.zeros((2, 1, 3)),
        **dict.fromkeys(ending, jnp.array([[False], [True]])),
    )

    def fit_on_the_batch(state, new, key, hyper, fit_critics, *_):
        fit_critics(state, new, jnp.zeros((2, 1)), hyper)

    class Charged(Exception):
        pass

    def stop(penalty, reward, *_):
        raise Charged(reward.ravel())

    @jax.jit
    def charged_rewards(key):
        with pytest.raises(Charged) as caught:
            state = learner.init(key, Throttle.spec, hyper)
            learner.update(state, batch, key, 0.0, hyper)
        return caught.value.args[0]

    monkeypatch.setattr(target_sac.soft, "replay", fit_on_the_batch)
    monkeypatch.setattr(Penalty, "parts", stop)
    np.testing.assert_allclose(charged_rewards(jax.random.PRNGKey(0)), [-2, added], 1e-4)


def test_a_cost_that_is_paid_back_is_not_charged_through_the_cost_model(monkeypatch):
    """The model is exact, and is relied on wholly. It knows only the positive part of a cost."""
    hyper, key = settings(algo="target_ppo", sampled_multiplier=1e-9), jax.random.PRNGKey(0)
    batch = make_batch([[3], [-3]], [[0], [0]])._replace(
        condition=jnp.full((2, 1, 1), 0.5), features=jnp.zeros((2, 1, 3))
    )
    penalty = Penalty(1.0, 1.0, 20.0, 1.0, 0.0, GPD(jnp.zeros(()), jnp.array(2.5)))
    exact = jnp.array([[3.0, 0.0], [0.0, 0.0]])
    monkeypatch.setattr(target_ppo, "shared_map", lambda *_: exact)
    monkeypatch.setattr(target_ppo.cost_model, "with_steps", lambda model, *_: model)
    state = target_ppo.init(key, Throttle.spec, hyper)
    state = state._replace(cost_model=state.cost_model._replace(epochs=1000))
    signal, _ = target_ppo._signal(state, batch, penalty, key, hyper)
    np.testing.assert_allclose(signal.ravel(), [-3, 3], 1e-5)


def steered(hyper, rewards=1.0, costs=1.0, unavoidable=0.0):
    """The multipliers of a run whose episodes' costs are exponential, with mean 8 / multiplier."""

    def one_epoch(carry, inputs):
        (state, multiplier), (key, progress) = carry, inputs
        cost = jax.random.exponential(key, (1, 400)) * 8 / multiplier
        cost = costs * jnp.where(jnp.arange(400) < 400 * unavoidable, 26, cost)
        batch = make_batch(*np.ones((2, 1, 400)))
        batch = batch._replace(
            reward=batch.cost * rewards,
            cost=cost / 50,
            episode_cost=cost,
            condition=jnp.ones((1, 400, 1)),
        )
        state, penalty, metrics = steering.steer(state, batch, Throttle.spec, progress, hyper)
        parts = penalty.parts(batch.reward, 0 * cost, cost, hyper.cost_limit)
        signal = penalty.weigh(parts, 0.0, hyper).mean()
        return (state, multiplier**0.9 * metrics["multiplier"] ** 0.1), (multiplier, signal)

    inputs = jax.random.split(jax.random.PRNGKey(0), 1000), jnp.arange(1000) / 1000
    return jax.lax.scan(one_epoch, (steering.init_steering(hyper), jnp.float32(0.3)), inputs)[1]


@pytest.mark.parametrize("target", [0.1, 0.01, 0.001])
def test_the_multiplier_brings_a_known_rate_to_its_aim(target):
    hyper = settings(violation_target=target)
    rate = np.exp(-25 * steered(hyper)[0][-150:] / 8).mean()
    assert rate == pytest.approx(hyper.aim * target / 0.925**1.5, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("tail_model", ["gpd", "none"])
def test_what_is_maximised_does_not_depend_on_the_units(tail_model):
    plain = steered(settings(tail_model=tail_model))
    scaled = steered(settings(tail_model=tail_model, cost_limit=25 / 1024), 4096.0, 1 / 1024)
    np.testing.assert_allclose(scaled, plain, rtol=0.02, atol=1e-3)


def test_violations_that_cannot_be_avoided_do_not_drive_the_multiplier_up():
    """At a rate of 10%, the bound is 3 / (0.1 · 0.9²). Without it, it would reach 1,000."""
    bound = 3 / (0.1 * 0.9**2)
    assert 0.8 * bound < steered(settings(), unavoidable=0.1)[0].max() < 1.1 * bound


def test_minibatches_favour_large_advantages_and_their_weights_undo_that():
    advantage = np.random.default_rng(0).exponential(size=4000).astype(np.float32)
    draw = jax.jit(target_ppo._minibatches)
    rows, weight = draw(jax.random.PRNGKey(0), advantage, settings(minibatch_size=100))
    rows, weight = np.asarray(rows), np.asarray(weight)
    assert rows.shape == (40, 100) and advantage[rows].mean() > 1.5
    assert (weight * advantage)[rows].mean() == pytest.approx(advantage.mean(), rel=0.02)


def updated(reward, **changes):
    """`target_ppo` after one update from a mean action of 0.8, on episodes that all time out."""
    hyper = settings(minibatch_size=25, hidden_sizes=(4,), **changes)
    batch = make_batch(np.zeros((20, 10)), np.arange(200).reshape(20, 10) >= 190)
    positions = jnp.broadcast_to(jnp.linspace(-1, 1, 10)[:, None], (20, 10, 1))
    batch = batch._replace(
        reward=jnp.full((20, 10), reward),
        condition=positions,
        features=jnp.dstack([batch.obs, positions]),
    )
    key = jax.random.PRNGKey(0)
    state = target_ppo.init(key, Throttle.spec, hyper)
    state.policy.params["network"]["output"]["bias"] += 0.8
    with mock.patch.object(target_ppo, "clipped_loss", return_value=0.0):  # No advantage moves it.
        return jax.jit(target_ppo.update)(state, batch, key, 0.0, hyper)[0]


@pytest.mark.parametrize(("first", "widest"), [(0.6, 0.9), (1.5, 1.5)])
def test_the_entropy_bonus_cannot_widen_the_noise_without_bound(first, widest):
    params = updated(1.0, initial_std=first, actor_lr=0.1).policy.params
    assert np.exp(params["log_std"]) == pytest.approx(widest)


@pytest.mark.parametrize(("reward", "stuck"), [(-1.0, True), (0.0, False), (1.0, False)])
def test_only_a_policy_that_loses_in_every_step_is_drawn_back_to_the_middle(reward, stuck):
    mean = updated(reward, actor_lr=0.02).policy.params["network"]["output"]["bias"][0]
    assert mean < 0.7 if stuck else mean == pytest.approx(0.8)


def test_a_first_batch_of_even_rewards_leaves_the_critic_on_the_scale_of_an_episode():
    """With the batch's own small spread as its scale, the critic would lag the first successes."""
    assert updated(-1.0).value.scale == pytest.approx(0.9, abs=0.02)


def test_the_observations_statistics_stay_fixed_while_the_learning_rate_dies_away():
    hyper = settings(hidden_sizes=(2,), num_envs=2, minibatch_size=2)
    key = jax.random.PRNGKey(0)
    batch = make_batch(*np.zeros((2, 2, 2)))._replace(
        obs=jnp.full((2, 2, 2), 2.0), condition=jnp.zeros((2, 2, 1)), features=jnp.zeros((2, 2, 3))
    )

    @jax.jit
    def mean_after(progress):
        state = target_ppo.init(key, Throttle.spec, hyper)
        policy = state.policy.replace(normalizer=Normalizer(4.0, jnp.ones(2), jnp.ones(2)))
        state = state._replace(policy=policy)
        prices = CostScale(0.0, 0.0), None
        state, _, (_, metrics, _) = epoch.learn(
            target_ppo, state, prices, batch, key, progress, hyper
        )
        return state.policy.normalizer.mean[0], metrics["skipped_updates"]

    assert mean_after(0.5) == (1.5, False)
    assert mean_after(0.7) == (1.0, False)


class Tiny(Throttle):
    """The best throttle is seen only in an observation of 1e-6, and rewards are in millions."""

    def reset(self, key):
        wanted = jax.random.uniform(key, maxval=0.5)
        return wanted, jnp.array([1e-6 * wanted, 1.0])

    def step(self, wanted, action):
        reward = 1e6 * (1 - 4 * jnp.abs(action[0] - wanted))
        return wanted, jnp.array([1e-6 * wanted, 1.0]), reward, 1e-4 * action[0], False


@pytest.mark.slow
def test_the_units_of_a_task_need_no_flag(tmp_path):
    """Without seeing the observation, a policy earns at most half of 2e7."""
    given = TINY | {"algo": "target_ppo", "violation_target": 0.1, "cost_limit": 1.1e-3}
    verdict = evo_jax.train(env=Tiny, total_steps=1e5, out=tmp_path, **given).summary["verdict"]
    assert verdict["outcome"] == "met" and verdict["return"] > 1.7e7


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("target_sac", 2e4), ("evo", 2e5)])
def test_each_other_learner_meets_a_target_near_the_optimum_and_resumes(algo, steps, tmp_path):
    """The best safe return is 8.75."""
    own = {
        "target_sac": {"prioritization": True, "hidden_sizes": (16, 16), "minibatch_size": 32},
        "evo": {"max_kl": 0.003, "gamma": 0.9, "fisher_stride": 1},
    }[algo]
    given = TINY | own | {"algo": algo, "env": "toys:Throttle", "violation_target": 0.1}
    run = evo_jax.train(total_steps=steps, out=tmp_path, **given)
    assert run.summary["verdict"]["outcome"] == "met" and run.summary["verdict"]["return"] > 6.5
    longer = evo_jax.train(out=tmp_path, resume=True, total_steps=steps + 400)
    assert longer.summary["steps"] == steps + 400 and longer.config["algo"] == algo


@pytest.mark.slow
def test_a_target_alone_learns_a_built_in_task(cli, tmp_path):
    """An untrained policy earns about 0 on Circle1, and a good one 49."""
    given = "--violation_target=20%", "--total_steps=2.1e6", "--hidden_sizes=32,32"
    status, output, errors = cli(*given, f"--out={tmp_path}")
    run = evo_jax.load(tmp_path)
    assert status == 0 and "20% was MET" in output and "trained by target_ppo" in errors
    assert run.config["algo"] == "target_ppo" and run.summary["verdict"]["return"] > 35
    assert {"kl", "clip_fraction", "entropy", "value_loss", "explained_variance"} <= set(
        run.metrics
    )


@pytest.mark.parametrize("target", [1e-2, 1e-3, 1e-4, 1e-5, 1e-8])
def test_a_run_for_any_target_begins_with_time_to_learn_and_ends_at_its_aim(target):
    hyper = settings(violation_target=target)
    aims = steering.aimed_rate(jnp.array([0.0, 0.07, 1.0]), hyper)
    np.testing.assert_allclose(aims, [0.3, 0.3, 0.6 * target], rtol=1e-3)


def test_the_cost_model_learns_the_chance_of_a_rare_cost():
    """A step costs 1 with probability 0.1 exp(2 (action - 1)), whatever it observes."""
    policy = target_ppo.init(jax.random.key(0), Throttle.spec, settings()).policy

    def chance(action):
        return 0.1 * jnp.exp(2 * (action - 1))

    def predicted(model, obs, action):
        rest = cost_model.other_inputs(Throttle.spec, jnp.zeros((len(action), 2)), action)
        features = jnp.hstack([policy.features(obs), jnp.zeros_like(action)])
        return rest, cost_model.expected_costs(model, features, rest)

    def learn(model, key):
        keys = jax.random.split(key, 5)
        obs = jax.random.uniform(keys[0], (2000, 2))
        action = jax.random.uniform(keys[1], (2000, 1), minval=-1)
        costs = jnp.tile(jax.random.bernoulli(keys[2], chance(action)), 2).astype(float)
        rest, expected = predicted(model, obs, action)
        steps = cost_model.Steps(obs, rest, costs, jnp.ones_like(action))
        model = cost_model.with_steps(model, steps, expected, keys[3])
        params, adam = cost_model.learned(model, policy, keys[4], 3e-4)
        return model._replace(params=params, adam=adam), None

    untrained = cost_model.init_cost_model(jax.random.key(1), policy)
    model, _ = jax.lax.scan(learn, untrained, jax.random.split(jax.random.key(2), 200))
    action = jnp.array([[-0.5], [0.0], [0.9]])
    _, found = predicted(model, jnp.full((3, 2), 0.5), action)
    np.testing.assert_allclose(found[:, :1], chance(action), rtol=0.3)
