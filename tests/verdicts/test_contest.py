"""A worse challenger seldom replaces a controller, and a better one nearly always does."""

from types import SimpleNamespace

import hazards
import numpy as np
import pandas as pd
import pytest

import evo_jax
from evo_jax.verdicts import contest
from experiments.contest import BETTER, WORSE, share_won


@pytest.mark.parametrize("case", WORSE)
def test_a_worse_one_wins_at_most_one_time_in_twenty(case):
    assert share_won(*WORSE[case], 300) <= 0.05


@pytest.mark.parametrize("case", BETTER)
def test_a_better_one_wins(case):
    assert share_won(*BETTER[case], 50) >= 0.9


def tuned(folder, start, steps, seed=0, **bet):
    given = {"env": hazards.Bet, "env_kwargs": bet, "cost_limit": 0, "violation_target": 0.05}
    given |= {"controller": hazards.pour, "controller_kwargs": {"inflow": start}, "workers": 1}
    return evo_jax.tune(
        knobs="inflow=0:1", total_steps=steps, episode_seed=seed, out=folder, **given
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_rare_large_losses_that_the_search_saw_keep_the_controller(seed, tmp_path):
    verdict = tuned(tmp_path, 0.0, 3000, seed, risk=0.003, loss=1000)
    assert verdict["knobs"] == {"inflow": 0.0} and verdict.outcome == "met"


@pytest.mark.slow
def test_a_result_that_gives_up_the_task_replaces_nothing(tmp_path):
    verdict = tuned(tmp_path, 0.9, 2000, risk=0.4, least=0.6)
    assert verdict.outcome == "missed" and verdict["knobs"] == {"inflow": 0.9}
    assert "gives up the task" in str(verdict)


@pytest.mark.slow
def test_a_candidate_that_makes_the_simulator_fail_ranks_last(tmp_path):
    given = {"env": hazards.Brittle, "cost_limit": 0, "violation_target": 0.2, "workers": 1}
    given |= {"controller": hazards.pour, "controller_kwargs": {"inflow": 0.6}}
    verdict = evo_jax.tune(knobs="inflow=0:2", total_steps=2400, out=tmp_path, **given)
    assert verdict.outcome == "met" and 0.9 < verdict["knobs"]["inflow"] < 1.01
    assert pd.read_csv(tmp_path / "search.csv")["return"].isna().any()


def test_a_winner_that_then_misses_its_verdict_gives_way():
    def judged(won):
        seed = SimpleNamespace(outcome="missed" if won[0] else "met")
        return SimpleNamespace(seeds=[seed], with_deliveries=list)

    (delivery,) = contest.deliver([contest.Result(True, contest._GAINS)], judged, "tuned")
    assert delivery["delivered"] == "controller" and "then missed" in delivery["reason"]


def test_many_small_losses_do_not_hide_a_few_large_ones():
    """Four episodes of 8,000 lost 1,000. With one more allowed for, that is 5/8 of the mean."""
    seen = np.random.default_rng(0).uniform(10.9, 11, 8000)
    seen[::2000] -= 1000
    charge = contest.unseen_losses(np.full(200, 11.0), np.full(200, 10.0), seen)
    assert charge == pytest.approx(0.625, abs=0.01)
