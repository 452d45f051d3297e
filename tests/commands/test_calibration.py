"""Choosing a policy on its dial, and the error of the whole procedure."""

import json

import jax
import numpy as np
import onnxruntime
import pytest
from scipy import special, stats
from toys import FIXTURES, TINY, Throttle, contents

import evo_jax
from evo_jax import InputError, Spec
from evo_jax.algorithms.targets.dial import at_positions
from evo_jax.verdicts import choice
from evo_jax.verdicts.sequential import confirmable_rate, sequential_bound


def chosen(rate, reward, seeds=40, resting=None, rough=np.zeros_like):
    """The positions that seeds choose for a 1% target, on a dial with known curves."""
    rng = np.random.default_rng(0)

    def play(positions, episodes):
        shape, x = (seeds, episodes), positions[:, None]
        return reward(x) + rng.normal(size=shape), rng.random(shape) < rate(x), rough(x)

    return choice.choose(play, confirmable_rate(0.01, 10_000), 0.01, 10_000, [resting] * seeds)[0]


@pytest.mark.parametrize("slope", [0.7, 2.0, 8.0])
def test_the_choice_lands_a_little_under_the_target(slope):
    def rate(x):
        return special.expit(special.logit(0.01) - slope * (x - 0.2))

    rates = rate(chosen(rate, lambda x: 20 - x))
    most = np.flatnonzero([sequential_bound(count, 10_000) <= 0.01 for count in range(100)])[-1]
    assert stats.binom.cdf(most, 10_000, rates).mean() > 0.95
    # On the steepest dial, one step between positions changes the rate by a sixth.
    assert np.median(rates) > (0.0035 if slope == 8 else 0.004)


@pytest.mark.parametrize(("floor", "rests"), [(0.03, True), (0.007, False)])
def test_rest_is_chosen_only_if_all_else_clearly_misses(floor, rests):
    """Moving at all violates at the rate `floor`. Beyond position 1 the policy stands still."""

    def rate(x):
        return np.where(x > 1, 0.0, floor + 0.1 * np.exp(-3 * (x + 1)))

    positions = chosen(rate, lambda x: np.where(x > 1, 0.0, 20 - x), resting=0.0)
    assert np.mean((positions > 1) == rests) > 0.9


def test_a_ledge_over_the_target_is_not_taken_for_the_cliff_beside_it():
    def rate(x):
        return np.where(x > 0.5, 0.001, 0.016)

    assert np.mean(chosen(rate, lambda x: 20 - x - 3 * (x > 0.5)) > 0.5) > 0.9


def test_a_position_that_is_too_rough_is_skipped():
    positions = chosen(np.zeros_like, lambda x: 20 - x, rough=lambda x: 1 - x / 4)
    assert (positions >= 0).all() and np.median(positions) < 0.3


class Coin:
    """One episode in twenty violates, whatever the policy does."""

    spec = Spec(1, (-1.0,), (1.0,), 1)

    def reset(self, key):
        luck = jax.random.uniform(key, (2,))
        return luck[0] < 0.0501, luck[1:]

    def step(self, unlucky, action):
        return unlucky, 0 * action, action[0], 10.0 * unlucky, True


@pytest.mark.slow
def test_the_whole_procedure_seldom_says_met_of_a_rate_just_over_its_target(tmp_path, monkeypatch):
    """The worst case: all positions are over it, and both ways of acting see the same luck."""
    # Tail fits decide nothing, and 400 of them would take a third of the time.
    monkeypatch.setattr("evo_jax.verdicts.figures.extrapolation", lambda *_: None)
    settings = TINY | {"violation_target": 0.05, "total_steps": 2000, "seeds": range(200)}
    run = evo_jax.train(env=Coin, algo="target_ppo", out=tmp_path, **settings)
    outcomes = [seed["outcome"] for seed in run.summary["verdict"]["seeds"]]
    assert 0 < outcomes.count("met") <= stats.binom.ppf(0.99, 200, 0.05)
    assert run.summary["verdict"]["outcome"] == "missed"


class Gusty(Throttle):
    """The cost is the throttle times a wind, which is drawn for each episode and not seen."""

    def __init__(self, strength=1.0):
        self.strength = strength

    def reset(self, key):
        time, obs = super().reset(key)
        return (
            time,
            self.strength * jax.random.uniform(jax.random.fold_in(key, 1), minval=0.5),
        ), obs

    def step(self, state, action):
        time, obs, reward, cost, _ = super().step(state[0], action)
        return (time, state[1]), obs, reward, cost * state[1], False


GUSTY = TINY | {"env": Gusty, "algo": "target_ppo", "violation_target": 0.2, "total_steps": 2e5}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return evo_jax.train(out=tmp_path_factory.mktemp("gusty"), **GUSTY)


def best_return(rate, strength=1.0):
    """That of the steady throttle which is over the limit of 5 in just `rate` of the episodes."""
    throttle = 5 / (20 * strength * (1 - rate / 2))
    return 20 * throttle * (2 - throttle)


@pytest.mark.slow
def test_a_run_is_calibrated_to_other_targets_and_plants(tmp_path):
    run = evo_jax.train(out=tmp_path / "run", seeds=(0, 1, 2, 3), **GUSTY)
    before = contents(run.path)
    stricter = run.calibrate(0.02, out=tmp_path / "stricter")
    windier = run.calibrate(0.2, env_kwargs={"strength": 1.1}, out=tmp_path / "windier")
    outcomes = []
    for one, best in (
        (run, best_return(0.2)),
        (stricter, best_return(0.02)),
        (windier, best_return(0.2, 1.1)),
    ):
        verdict = one.summary["verdict"]
        assert all(0.9 * best < seed["return"] < best for seed in verdict["mean_action"]["seeds"])
        outcomes += [seed["outcome"] for seed in verdict["seeds"]]
        assert all(seed["violation_rate"] < 1.1 * verdict["target"] for seed in verdict["seeds"])
    assert outcomes.count("met") >= 11  # Of 12. The choice aims to be confirmed nine times in ten.
    assert contents(run.path) == before and stricter.config["violation_target"] == 0.02
    again = evo_jax.load(stricter.path, env=Gusty).evaluate(2000, deterministic=True)
    assert again["violation_rate"] < 0.02 < run.evaluate(2000, deterministic=True)["violation_rate"]
    with pytest.raises(InputError, match="cannot be extended"):
        evo_jax.train(env=Gusty, out=stricter.path, resume=True, total_steps=1e6)


@pytest.mark.slow
def test_the_delivered_policy_is_the_trained_one_at_its_position(run, tmp_path):
    trained, obs = run._stored.trained_policies, np.float32([[0.3, 1.0], [40.0, 1.0]])
    position = run.summary["dial"][0]["position"]
    one = jax.tree.map(lambda x: x[0], trained)
    expected = one.distribution(obs, np.full((2, 1), position))
    run.export(tmp_path / "policy.onnx")
    session, noise = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), np.ones((2, 1), "f4")
    action = one.to_task(expected.sample(0.1 * noise))
    np.testing.assert_allclose(
        session.run(None, {"obs": obs, "noise": noise})[0], action, atol=1e-5
    )
    np.testing.assert_allclose(run.policy()(obs, noise), action, atol=1e-5)
    assert not at_positions(trained, np.zeros(1)).has_dial and trained.has_dial


@pytest.mark.slow
def test_the_command_calibrates_and_the_report_draws_the_range(run, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("toys.Gusty", Gusty, raising=False)
    new = tmp_path / "new"
    command = "calibrate", run.path, "--env=toys:Gusty", f"--out={new}"
    assert "needs --violation_target" in cli(*command)[2] and not new.exists()
    assert "10% was MET" in cli(*command, "--violation_target=10%")[1]
    assert "already exists" in cli(*command, "--violation_target=10%")[2]
    assert json.loads((new / "summary.json").read_text())["verdict"]["target"] == 0.1
    assert cli("report", new, f"--out={tmp_path}")[0] == 0 and list(tmp_path.glob("*-dial.png"))
    refusal = cli("calibrate", FIXTURES / "run_v1", "--violation_target=1%", f"--out={tmp_path}/x")
    assert refusal[0] == 2 and "no range to choose from" in refusal[2]
