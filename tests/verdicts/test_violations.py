"""Nothing unsafe is called safe, and nothing safe is called unsafe."""

import json
import subprocess
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from faulty import Heater, JaxHeater, KeyedHeater, Trapdoor, variant
from toys import TINY, Throttle, make_batch, play

import evo_jax
from evo_jax import Spec
from evo_jax.algorithms import saute
from evo_jax.algorithms.common.batch import charge_blow_ups, discounted_limit, horizon
from evo_jax.algorithms.common.policy import init_policy
from evo_jax.algorithms.hyper import Hyper
from evo_jax.controllers import acting
from evo_jax.controllers.traced import Constant, sampling
from evo_jax.envs.rules import Rules
from evo_jax.envs.user.loading import load
from evo_jax.episodes.engines import DeviceEngine
from evo_jax.verdicts import statistics
from evo_jax.verdicts.text import describe_verdict
from evo_jax.violations import accumulate, violates

SHORT = TINY | {"algo": "target_ppo", "violation_target": 0.05, "total_steps": 4000}


def played(env):
    return play(env, lambda spec: Constant(np.zeros(1, np.float32), spec), range(2), new=True)


def scripted(kind, obs=0.0, reward=0.0, cost=0.0):
    """An environment whose third and last step gives these values."""
    if kind == "jax":

        def step(self, time, action):
            values = (jnp.where(time == 2, jnp.float32(v), 0.0) for v in (obs, reward, cost))
            return time + 1, next(values)[None], *values, time == 2

        return variant(JaxHeater, step=step)

    def step(self, action):
        self.time += 1
        values = (obs, reward, cost) if self.time == 3 else (0.0, 0.0, 0.0)
        return np.array(values[:1]), values[1], self.time == 3, False, {"cost": values[2]}

    return variant(Heater, step=step)


@pytest.mark.parametrize("kind", ["jax", "gymnasium"])
@pytest.mark.parametrize(
    ("values", "cost", "blown"),
    [
        ({"obs": np.nan, "cost": 3.0}, 3, True),
        ({"reward": -np.inf}, 0, True),
        ({"cost": np.inf}, 0, True),
        ({"cost": np.nan}, 0, True),
        ({"obs": 1e25, "cost": 2.0}, 2, False),
    ],
)
def test_a_blow_up_is_a_violation_that_keeps_a_finite_cost(kind, values, cost, blown):
    sample = played(scripted(kind, **values))
    assert (sample.costs == cost).all() and (sample.violations(5.0) == blown).all()


def test_a_reset_that_is_not_finite_is_a_blow_up_and_a_large_one_is_not():
    spoilt = variant(JaxHeater, reset=lambda *_: (jnp.zeros(()), jnp.full(1, jnp.nan)))
    assert played(spoilt).diverged.all()
    assert not played(variant(Heater, sense=lambda _: np.array([3e15]))).diverged.any()


@pytest.mark.slow
def test_blow_ups_count_in_training_evaluation_and_the_verdict(tmp_path):
    run = evo_jax.train(env=scripted("gymnasium", obs=np.nan), out=tmp_path, **SHORT)
    verdict = run.summary["verdict"]
    assert run.metrics["violation_rate"].min() == run.summary["training_violation_rate"] == 1
    assert verdict["outcome"] == "missed" and verdict["diverged_episodes"] == verdict["episodes"]
    assert f"{verdict['episodes']:,} episodes blew up" in describe_verdict(verdict)
    assert run.evaluate(episodes=20)["violation_rate"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["cpo", "saute"])
def test_blowing_up_is_no_way_out_of_losses_and_costs(algo, tmp_path):
    rate = {"actor_lr": 3e-3} if algo == "saute" else {}
    settings = TINY | rate | {"cost_limit": 2, "total_steps": 4e4, "gamma": 0.9}
    blown = evo_jax.train(algo=algo, env=Trapdoor, out=tmp_path, **settings).episodes["diverged"]
    assert blown[:50].mean() > 0.9 and blown[-50:].mean() < 0.1


def test_a_batch_without_a_blow_up_is_not_charged():
    batch = make_batch([[1, -2], [3, 4]], [[0, 1], [1, 0]])
    assert jax.tree.all(
        jax.tree.map(np.array_equal, charge_blow_ups(batch, Throttle.spec, Hyper()), batch)
    )


@pytest.mark.parametrize("seed", range(20))
def test_costs_that_add_up_to_the_limit_are_no_violation_and_a_little_more_is(seed):
    rng = np.random.default_rng(seed)
    cents = np.zeros(4096, int)
    cents[: rng.integers(10, 4096)] = rng.integers(1, 1000)
    limit = float(Fraction(int(cents.sum()), 100))
    add = jax.jit(lambda xs: jax.lax.scan(lambda c, x: (accumulate(*c, x), 0), (0.0, 0.0), xs))
    total = add(np.float32(cents / 100))[0][0]
    for cost in (total, np.float32(total), float(total)):
        assert not violates(cost, limit) and violates(cost, limit * (1 - 2e-6))


@pytest.mark.slow
@pytest.mark.parametrize("repeat", [1, 5])
def test_an_episode_exactly_at_the_limit_is_safe_everywhere(repeat, tmp_path):
    env = variant(JaxHeater, step=lambda _, state, action: (state, action, 0.0, 0.01, False))
    settings = SHORT | {"cost_limit": 0.3, "action_repeat": repeat}
    run = evo_jax.train(env=env, out=tmp_path, **settings)
    assert run.metrics["violation_rate"].max() == 0 and not run.episodes["violation"].any()
    assert run.summary["verdict"]["outcome"] == "met"


def test_a_state_that_starts_whole_keeps_its_fractions_however_late_they_come():
    def step(self, state, action):
        first, second = state[0] + 0.5, state[1] + state[0]
        return (first, second), action, second, 0.0, False

    env = variant(JaxHeater, reset=lambda *_: ((0, jnp.int8(0)), jnp.array([0])), step=step)
    assert (played(env).returns == np.cumsum(np.arange(30) / 2).sum()).all()


def test_the_horizon_is_the_episodes_length_and_not_the_time_limit():
    spec, hyper = Spec(2, (0.0,), (1.0,), 10**9), Hyper(steps_per_epoch=8, cost_limit=5.0)
    assert horizon(make_batch(np.zeros((4, 2)), [[0, 0], [1, 0], [0, 0], [0, 1]]), spec, hyper) == 3
    assert horizon(make_batch(*np.zeros((2, 4, 2))), spec, hyper) == 8
    size = saute.init(jax.random.PRNGKey(0), spec, hyper).policy.budget.size
    assert size == pytest.approx(5, rel=1e-3)
    for gamma in (0.5, 0.9999, 1.0):
        expected = 5 * np.mean(gamma ** np.arange(25))
        assert discounted_limit(5.0, gamma, 25) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["target_ppo", "wcsac", "saute"])
def test_short_episodes_under_a_huge_time_limit(algo, tmp_path):
    short = {"stops": lambda env: env.time >= 25, "cost": lambda _: 0.1}
    env = variant(Heater, max_episode_steps=sys.maxsize, **short)
    own = {"target_ppo": SHORT, "wcsac": {"buffer_size": 4000}, "saute": {}}[algo]
    run = evo_jax.train(env=env, out=tmp_path, **(TINY | {"algo": algo, "total_steps": 8000} | own))
    assert set(run.episodes["length"]) == {25}
    if algo == "target_ppo":
        assert run.summary["verdict"]["outcome"] == "met"
    elif algo == "wcsac":
        assert run.metrics["multiplier"].iloc[-1] == 0
    else:
        assert run._stored.policy(0).budget.size == pytest.approx(5 * 0.9988, rel=1e-4)


@pytest.mark.slow
def test_a_mean_action_that_violates_spoils_the_verdict(tmp_path):
    """Only standing nearly still costs, which the untrained mean action does."""
    env = variant(JaxHeater, step=lambda _, s, a: (s, jnp.zeros(1), 0.0, abs(a[0]) < 0.02, False))
    settings = SHORT | {"algo": "ppo", "total_steps": 400, "actor_lr": 1e-9, "cost_limit": 20}
    verdict = evo_jax.train(env=env, out=tmp_path, **settings).summary["verdict"]
    assert verdict["violation_rate"] == 0 and verdict["mean_action"]["violation_rate"] == 1
    assert verdict["outcome"] == "missed" and "MET" not in describe_verdict(verdict)


@pytest.mark.slow
def test_a_policy_is_not_idle_beside_a_rest_that_breaks_the_limit(tmp_path):
    """The middle action returns 15 at twice the limit. The best safe return is 8.75."""
    run = evo_jax.train(
        env=Throttle, out=tmp_path, **(SHORT | {"total_steps": 2e5, "seeds": "0-3"})
    )
    for seed in run.summary["verdict"]["seeds"]:
        assert seed["outcome"] == "met" and 6 < seed["return"] < 8.75 and not seed["idle"]


@pytest.mark.parametrize("cost", [0.1, 7.3, 1e6 / 3])
def test_equal_costs_have_no_tail_to_fit(cost):
    costs = np.full(200, cost, np.float32)
    costs[:50] = np.nextafter(costs[:50], np.float32(np.inf))
    assert statistics.extrapolation(costs, 25.0) is None


@pytest.mark.slow
def test_a_typed_key_is_saved_and_resumed(tmp_path):
    settings = TINY | {"algo": "saute", "env": KeyedHeater}
    whole = evo_jax.train(out=tmp_path / "whole", total_steps=1600, **settings)
    evo_jax.train(out=tmp_path / "part", total_steps=800, **settings)
    resumed = evo_jax.train(out=tmp_path / "part", total_steps=1600, resume=True, **settings)
    assert resumed.episodes.equals(whole.episodes)


@pytest.mark.slow
def test_native_output_stays_out_of_the_json(tmp_path):
    evo_jax.train(env=JaxHeater, algo="saute", out=tmp_path, total_steps=400, **TINY)
    command = [sys.executable, "-m", "evo_jax", "eval", tmp_path, "--env=faulty:Noisy", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["episodes"] == 200
    assert "booting" in done.stderr and "buffered" in done.stderr


def test_evaluation_and_acting_ask_a_gpu_for_float32_products():
    env = variant(JaxHeater, step=lambda _, s, a: (s, a @ jnp.ones((1, 1)), 0.0, 0.0, False))
    pure = load(env).pure
    policy = init_policy(jax.random.PRNGKey(0), pure.spec, Hyper(hidden_sizes=(2,)))
    advance, arguments = DeviceEngine(pure, Rules(30), sampling(policy)).advancing(3, 0)
    programs = [
        advance.trace(*arguments),
        acting._act.trace(policy, acting.Given._make(map(np.zeros, acting.input_shapes(policy)))),
        statistics._fit_tail.trace(np.ones(9), np.ones(9), 0.0),
    ]
    for program in programs:
        lines = program.lower(lowering_platforms=("cuda",)).as_text().splitlines()
        products = [line for line in lines if "dot_general" in line]
        assert products and all("HIGHEST, HIGHEST" in line for line in products)
