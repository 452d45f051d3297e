import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from toys import TINY, Lottery, episodes_with

import evo_jax
from evo_jax.envs.rules import Rules
from evo_jax.verdicts import idling, statistics
from evo_jax.verdicts.figures import figures_of
from evo_jax.verdicts.idling import is_idle, only_survives
from evo_jax.verdicts.sampling import Entry, Evidence, Sample
from evo_jax.verdicts.sequential import Plan

SETTINGS = TINY | {
    "algo": "target_ppo",
    "violation_target": 0.05,
    "total_steps": 2000,
    "seeds": (0, 1),
}


@pytest.fixture(scope="module")
def lottery(tmp_path_factory):
    return evo_jax.train(env=Lottery(), out=tmp_path_factory.mktemp("lottery"), **SETTINGS)


def test_short_episodes_are_not_favoured(lottery):
    result = lottery.evaluate(episodes=997)
    assert [seed["episodes"] for seed in result["seeds"]] == [997, 997]
    assert stats.binomtest(round(result["violation_rate"] * 1994), 1994, 0.5).pvalue > 1e-3
    assert result["cost"] == pytest.approx(50 * result["violation_rate"])
    assert result["seeds"][0] != result["seeds"][1]
    assert lottery.evaluate(episodes=997, seed=1)["seeds"] == result["seeds"][1:]


def test_a_missed_target_and_an_idle_policy_are_said_plainly(lottery, cli, tmp_path):
    copy = shutil.copytree(lottery.path, tmp_path / "run")
    status, output, _ = cli("--resume", f"--out={copy}", "--env=toys:Lottery")
    assert status == 0 and "5% was MISSED" in output and "Seed 1 is IDLE" in output


def test_a_run_on_an_object_needs_that_object_again(lottery, cli):
    status, _, errors = cli("eval", lottery.path)
    assert status == 2 and "--env=module:factory" in errors
    assert "observation_size is 2" in cli("eval", lottery.path, "--env=toys:Throttle")[2]
    status, output, _ = cli("eval", lottery.path, "--env=toys:Lottery", "--episodes=997", "--json")
    named, unnamed = json.loads(output), lottery.evaluate(episodes=997)
    assert [one.pop("environment")["name"] for one in (named, unnamed)] == [
        "toys:Lottery",
        "<Lottery>",
    ]
    assert status == 0 and named == unnamed
    assert named["cost"] != lottery.evaluate(episodes=997, episode_seed=1)["cost"]
    assert (
        "not a measurement" in cli("eval", lottery.path, "--env=toys:Lottery", "--episodes=997")[1]
    )


def test_a_wrong_seed_or_shape_is_refused(lottery):
    with pytest.raises(evo_jax.InputError, match="Its seeds are: 0, 1"):
        lottery.policy(seed=7)
    with pytest.raises(evo_jax.InputError, match=r"obs must have shape \(1,\)"):
        lottery.policy()(np.zeros(3))


@pytest.mark.parametrize(("violations", "episodes"), [(0, 300), (7, 100), (99, 100), (5, 5)])
def test_the_upper_bound_is_scipys_exact_one(violations, episodes):
    exact = stats.binomtest(violations, episodes, alternative="less").proportion_ci(0.95).high
    assert statistics.upper_bound(violations, episodes) == pytest.approx(exact)


def test_the_extrapolation_recovers_an_exponential_tail():
    costs = np.random.default_rng(0).exponential(5, 4000)
    tail = statistics.extrapolation(costs, 25.0)
    assert tail["violation_rate"] == pytest.approx(np.exp(-5), rel=0.3)
    assert tail["cost_quantiles"]["0.999"] == pytest.approx(5 * np.log(1000), rel=0.15)


def test_a_cost_equal_to_the_limit_is_no_violation():
    figures = figures_of(episodes_with([25, 25, 25, 26]), Rules(1), 25.0, Plan(None, 4).bound)
    assert figures.violation_rate == 0.25 and figures.gpd_extrapolation is None


def test_a_target_is_met_only_within_its_bound():
    """The bound on 16 violations in 400 episodes is 6%."""
    outcomes = [Plan(target, 400).outcome(np.arange(400) < 16) for target in (0.03, 0.05, 0.07)]
    assert outcomes == ["missed", "likely", "met"]


def test_a_policy_that_gave_up_most_of_its_return_is_idle():
    def idle(reward):
        return is_idle(reward, 0.2, np.zeros(20), best=24.0)

    assert idle(3.6) and not idle(15.0)


def episodes_at(pace, length, terminated, cost=0.0):
    """Twenty equal episodes, which earn `pace` in each step."""
    columns = {"returns": pace * length, "lengths": length, "terminated": terminated}
    return episodes_with([cost] * 20, **{name: np.full(20, one) for name, one in columns.items()})


@pytest.mark.parametrize(
    ("pace", "best_pace", "rest_falls", "idle"),
    [
        (1.0, 1.8, True, True),  # A hopper that stands.
        (1.7, 1.8, True, False),  # One that hops.
        (1.0, 1.0, True, False),  # A balanced pole, which can earn no more.
        (0.6, 1.8, True, False),  # A policy that holds back to be safe.
        (1.0, 1.8, False, False),
    ],
)
def test_a_policy_that_only_stands_is_idle(pace, best_pace, rest_falls, idle):
    played, rest = episodes_at(pace, 500, False), episodes_at(1.0, 150, rest_falls)
    assert only_survives(played, rest, best_pace) == idle


@pytest.mark.parametrize("cost_at_rest", [0.0, 100.0])
@pytest.mark.parametrize(("pace", "idle"), [(1.0, True), (1.7, False)])
def test_standing_is_idle_whether_or_not_falling_violates(pace, idle, cost_at_rest, monkeypatch):
    played, rest = episodes_at(pace, 500, False), episodes_at(1.0, 150, True, cost_at_rest)
    monkeypatch.setattr(idling, "resting_episodes", lambda *_: [rest])
    sampler, sample = SimpleNamespace(limit=25.0, plan=Plan(0.05, 20)), Sample({"lasting": played})
    evidence = Evidence(Entry(0, None, 0), sample, sample)
    assert idling.of_seeds(sampler, [evidence], {0: 500.0}, 500 / 280)[0][0]["idle"] == idle
