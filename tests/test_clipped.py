"""A violation target's own learner: its choice, its steering, the repeat and the mirror."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from evo_jax.algorithms.targets import steering
from faulty import Heater, JaxHeater, variant
from scipy import stats
from toys import TINY, make_batch

import evo_jax
from evo_jax import InputError, Spec, Symmetry
from evo_jax.config.resolution import resolve
from evo_jax.driver.choices import settle
from evo_jax.envs.opening import open_source
from evo_jax.sweeps.grid import read_sweep
from evo_jax.training import probe

GOAL, CAR = "SafetyPointGoal1-v0", "SafetyCarGoal1-v0"


@pytest.mark.parametrize(
    ("given", "learner"),
    [
        ({}, "clipped"),
        ({"gamma": 0.9, "entropy_bonus": 0.1, "num_envs": 8, "preset": "gpu"}, "clipped"),
        ({"steps_per_epoch": 1000}, "clipped"),
        ({"noise_hold": 4}, "trust_region"),
        ({"critic_passes": 3}, "trust_region"),
        ({"preset": "paper"}, "trust_region"),
    ],
)
def test_each_flag_gets_a_learner_that_reads_it(given, learner):
    settings = resolve({"violation_target": 0.05} | given).settings()
    assert settings["target_learner"] == learner and given.items() <= settings.items()


def test_a_sweep_goes_on_with_the_learner_that_its_run_began_with(tmp_path):
    run = Path(__file__).parent / "fixtures" / "run_v1_target"
    folder = shutil.copytree(run, tmp_path / "evo-SafetyPointCircle1-v0")
    config = json.loads((run / "config.json").read_text()) | {"history_episodes": 200}
    (folder / "config.json").write_text(json.dumps(config))
    names = ("violation_target", "seeds", "hidden_sizes", "steps_per_epoch", "num_envs")
    lines = ["[settings]", *(f"{name} = {config[name]}" for name in names)]
    (tmp_path / "s.toml").write_text("\n".join(lines))
    (cell,) = read_sweep(tmp_path / "s.toml", tmp_path).runs
    assert cell.status == "unfinished" and cell.job.learner == "targets.trust_region"


def steered(hyper, rewards=1.0, costs=1.0):
    """The prices and rates of a run whose episodes' costs are exponential, with mean 8 / price."""

    def epoch(carry, inputs):
        (state, price), (key, progress) = carry, inputs
        cost = jax.random.exponential(key, (1, 200)) * 8 * rewards / price
        batch = make_batch(*np.ones((2, 1, 200)))
        batch = batch._replace(
            reward=batch.cost * 25 * rewards, cost=batch.cost * costs, episode_cost=cost
        )
        state, new, _ = steering.steer(state, batch, 1.0, progress, hyper)
        return (state, price**0.9 * new**0.1), price * costs / rewards

    inputs = jax.random.split(jax.random.PRNGKey(0), 1000), jnp.arange(1000) / 1000
    first = steering.init_steering(), jnp.float32(0.3 * rewards / costs)
    prices = jax.lax.scan(epoch, first, inputs)[1]
    return prices, np.exp(-25 * prices[-150:] / 8).mean()


@pytest.mark.parametrize("tail_model", ["gpd", "none"])
@pytest.mark.parametrize("target", [0.1, 0.01, 0.001])
def test_the_price_brings_a_known_rate_to_its_aim(target, tail_model):
    hyper = resolve(
        {"violation_target": target, "tail_model": tail_model, "action_repeat": 1}
    ).hyper
    assert steered(hyper)[1] == pytest.approx(hyper.aim * target / 0.925**1.5, rel=0.35)


def test_the_price_does_not_depend_on_the_units():
    settings = {"violation_target": 0.01, "action_repeat": 1}
    plain, _ = steered(resolve(settings).hyper)
    scaled, _ = steered(resolve(settings | {"cost_limit": 25 / 1024}).hyper, 4096.0, 1 / 1024)
    np.testing.assert_allclose(scaled, plain, rtol=0.02)


def test_a_rehearsal_that_cannot_confirm_tightens():
    start = steering.init_steering()._replace(rate=0.005)
    assert start.after_rehearsal(jnp.array([20, 20]), 4000).correction == pytest.approx(1)
    assert start.after_rehearsal(jnp.array([20, 92]), 4000).correction == pytest.approx(4)


class Coin:
    """One episode in twenty violates, whatever the policy does."""

    spec = Spec(1, (-1.0,), (1.0,), 1)

    def reset(self, key):
        return jax.random.uniform(key) < 0.0501, jnp.zeros(1)

    def step(self, unlucky, action):
        return unlucky, jnp.zeros(1), action[0], 10.0 * unlucky, True


def test_the_whole_procedure_seldom_says_met_of_a_rate_just_over_its_target(tmp_path):
    """Both ways of acting see the same luck here, which is the worst case."""
    settings = TINY | {"violation_target": 0.05, "total_steps": 8000, "seeds": range(400)}
    run = evo_jax.train(env=Coin, out=tmp_path, **settings)
    outcomes = [seed["outcome"] for seed in run.summary["verdict"]["seeds"]]
    assert 0 < outcomes.count("met") <= stats.binom.ppf(0.99, 400, 0.05)
    assert run.summary["verdict"]["outcome"] == "missed"


@pytest.mark.parametrize(
    "env",
    [
        Heater,
        variant(
            Coin,
            step=lambda _, s, a: (s, a, 0.0, 1.0, True),
            reset=lambda _, key: (0.0, jax.random.uniform(key, (1,))),
        ),
    ],
)
def test_an_episode_over_its_allowance_starts_as_it_did_and_is_not_reported(env):
    env = env if env is not Heater else variant(Heater, cost=lambda _: 1.0, stops=lambda _: True)
    with open_source(resolve({}), 2, env) as source, source.batched(2) as batched:
        state, first = batched.reset(jax.random.PRNGKey(0)[None], 2, 30)
        state, one = batched.step(state, jnp.zeros((1, 2, 1)), 1, jnp.array([[0.5, 1.0]]))
        _, two = batched.step(state, jnp.zeros((1, 2, 1)))
    assert (one.obs == first).ravel().tolist() == two.partial.ravel().tolist() == [True, False]
    assert not one.partial.any() and (two.obs != one.obs).all()


def test_a_held_action_keeps_the_tasks_own_steps_and_costs(tmp_path):
    for name, env in (("host", Heater), ("device", JaxHeater)):
        ends = {"cost": lambda _: 0.5, "stops": lambda env: env.time == 7}
        if name == "device":
            ends = {"step": lambda _, time, action: (time + 1, action, 1.0, 0.5, time == 6)}
        settings = TINY | {"algo": "ppo", "action_repeat": 5, "total_steps": 800}
        run = evo_jax.train(env=variant(env, **ends), out=tmp_path / name, **settings)
        assert set(run.episodes["length"]) == {7} and set(run.episodes["cost"]) == {3.5}
        assert run.metrics["steps"].tolist() == [400, 800] and len(run.episodes) == 80


@pytest.mark.parametrize(
    ("task", "backend"),
    [(GOAL, "jax"), (CAR, "mujoco"), ("SafetyHalfCheetahVelocity-v1", "mujoco")],
)
def test_trying_a_built_in_task_finds_what_is_declared_of_it(task, backend):
    job = resolve({"env": task, "violation_target": 0.05, "backend": backend})
    with open_source(job, 32) as source:
        hyper, trial = settle(job, source).hyper, probe.try_at_random(source, 32)
    assert (hyper.action_repeat, hyper.symmetry) == ((5, True) if "Goal" in task else (1, False))
    assert probe.suited_repeat(trial) == hyper.action_repeat
    if symmetry := source.spec.symmetry:
        probe.check_symmetry(trial, symmetry)
        false = dataclasses.replace(symmetry, action_signs=(1, 1), action_order=())
        with pytest.raises(InputError, match="does not hold.*action"):
            probe.check_symmetry(trial, false)


def test_points_mirror_commutes_with_its_dynamics():
    with open_source(resolve({"env": GOAL}), 1) as source, jax.enable_x64(True):
        env, mirror = source.pure, source.spec.symmetry
        state, _ = jax.jit(env.reset)(jax.random.PRNGKey(3))
        body, flip = state.body, np.array([1, -1])
        twin = state._replace(
            body=body._replace(y=-body.y, sin=-body.sin),
            layout=jax.tree.map(lambda places: places * flip, state.layout),
        )
        # The field points along y, so the magnetometer is that of a world turned by half a turn.
        step = jax.jit(env.step)
        for action in np.random.default_rng(0).uniform(-1, 1, (30, 2)):
            state, obs, *scores = step(state, action)
            twin, seen, *same = step(twin, mirror.action(action))
            seen = seen.at[9:11].multiply(-1)
            np.testing.assert_allclose(seen, mirror.observation(obs), atol=1e-7)
            np.testing.assert_allclose(same, scores, atol=1e-9)
            assert mirror.reflects(obs) != mirror.reflects(seen)


class Centring:
    """Steer a point home from either side."""

    spec = Spec(1, (-1.0,), (1.0,), 20, Symmetry((-1,), (-1,), side=(1,)))

    def reset(self, key):
        place = jax.random.uniform(key, (1,), minval=-1)
        return place, place

    def step(self, place, action):
        place = place + 0.1 * action
        return place, place, -jnp.abs(place[0]), 0.0, False


def test_a_mirrored_policy_trains_acts_and_exports_alike_on_both_sides(tmp_path):
    run = evo_jax.train(env=Centring, violation_target=0.1, total_steps=4e4, out=tmp_path, **TINY)
    assert run.config["symmetry"] and run.config["activation"] == "silu"
    assert run._stored.policy(0).normalizer.mean > 0.1  # Training saw only one side.
    run.export(tmp_path / "policy.onnx")
    obs, noise = np.float32([[0.7], [-0.7]]), np.float32([[0.1], [0.1]])
    (exported,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(
        None, {"obs": obs, "noise": noise}
    )
    np.testing.assert_allclose(exported, run.policy()(obs, noise), atol=1e-5)
    assert exported[0] == -exported[1] < -0.3
    assert "(mirror)" in run.plot().legends[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("symmetry", "message"),
    [
        (Symmetry((-1,), (1,), (1,)), "does not hold"),
        (Symmetry((1,), (-1,), (1,)), "changes sign"),
        (Symmetry((-1, 1), (-1,), (1,)), "no reflection of 1 entries"),
    ],
)
def test_a_false_mirror_is_refused(symmetry, message, tmp_path):
    env = variant(Centring, spec=dataclasses.replace(Centring.spec, symmetry=symmetry))
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, violation_target=0.1, out=tmp_path / "run", **TINY)
