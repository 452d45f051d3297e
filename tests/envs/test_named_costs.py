"""Several limits at once."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from faulty import Heater, JaxHeater, variant
from toys import TINY

import evo_jax
from evo_jax import InputError
from evo_jax.violations import shares_used, violates

LIMITS = {"burn": 0, "heat": 3, "wear": 1e6}


def costs(xp, heat):
    return {"wear": 1.0, "heat": xp.abs(heat), "burn": heat > 0.5}


def step(self, heat, action):
    heat, obs, reward, _, terminated = JaxHeater.step(self, heat, action)
    return heat, obs, reward, costs(jnp, heat), terminated


ON_DEVICE, ON_HOST = (
    variant(JaxHeater, step=step),
    variant(Heater, cost=lambda env: costs(np, env.heat)),
)


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_share_is_over_1_exactly_when_a_limit_is_broken(seed):
    rng, limits = np.random.default_rng(seed), np.float32([0, 0.3, 7, 1e5])
    totals = np.float32(rng.choice([-1, 0, 0.5, 1, 1.001], (500, 4)) * np.maximum(limits, 1e-9))
    over = violates(shares_used(np, totals, limits).max(axis=1), 1.0)
    assert (over == (totals > limits).any(axis=1)).all() and 0 < over.mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "given"), [(ON_DEVICE, {"action_repeat": 2}), (ON_HOST, {}), (ON_HOST, {"workers": 2})]
)
def test_an_episode_violates_when_any_cost_is_over_its_limit(env, given, tmp_path, cli):
    settings = TINY | given | {"algo": "ppo_lag", "cost_limit": LIMITS, "total_steps": 4000}
    run = evo_jax.train(env=env, violation_target=0.05, initial_std=0.5, out=tmp_path, **settings)
    episodes = run.episodes
    over = (episodes["cost/burn"] > 0) | (episodes["cost/heat"] > 3)
    assert (episodes["violation"] == over).all() and 0 < over.mean() < 1
    assert set(episodes["cost/wear"]) == {30} and run.metrics["violation_rate/wear"].max() == 0
    named = run.summary["verdict"]["constraints"]
    assert {name: one["limit"] for name, one in named.items()} == LIMITS == run.config["cost_limit"]
    assert named["heat"]["binds"] and not named["wear"]["binds"] and named["wear"]["cost"] == 30
    assert run.evaluate(20, cost_limit={"wear": 29})["violation_rate"] == 1
    if env is ON_DEVICE:
        assert cli("report", tmp_path, f"--out={tmp_path}/report")[0] == 0
        assert "wear,1e+06,no" in (tmp_path / "report" / "constraints.csv").read_text()


@pytest.mark.parametrize(
    ("env", "limit", "message"),
    [
        (ON_DEVICE, 5, "named burn, heat, wear.*burn has no limit"),
        (ON_HOST, LIMITS | {"fall": 0}, "no cost called fall"),
        (Heater, LIMITS, "gives a single cost"),
    ],
)
def test_a_missing_or_unknown_name_is_refused(env, limit, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, cost_limit=limit, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_two_limits_in_different_units_both_bind(cli, tmp_path):
    """Steady flows of 0.38 and 0.57 break a limit in about 6% of the episodes, and earn 47.5."""
    given = "--env=experiments.small.held_out:TwoPumps", "--cost_limit=heat=20000,leak=0.03"
    output = cli(
        *given,
        "--violation_target=5%",
        "--total_steps=6e5",
        "--hidden_sizes=16",
        "--seeds=0-3",
        f"--out={tmp_path}",
    )[1]
    verdict = json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert verdict["outcome"] == "met" and verdict["violation_rate"] > 0.02
    assert all(seed["return"] > 0.92 * 47.5 for seed in verdict["seeds"])
    assert all(one["cost"] > 0.8 * one["limit"] for one in verdict["constraints"].values())
    assert "binds" in output
