"""The search of `tune`, on episodes whose true rates are known in closed form."""

import numpy as np
import pytest
from scipy import stats
from toys import episodes_with

from evo_jax.commands.tuning.knobs import Knob
from evo_jax.commands.tuning.risk import Goal
from evo_jax.commands.tuning.search import Search
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.rules import Rules

LUCK = np.random.default_rng(0).normal(size=10**5)
PEAK = Rules(1, ("peak",), (0.0,), bounds=Bounds((("peak", None, 1.0),), False))


def searched(rules, rate, steps, seed, roughness=None):
    """A setting x earns x, and its peak is x plus noise of size 0.1. Its roughness is x / 10."""
    played = []

    def play(point, ids):
        x, ids = 0.2 if point is None else point[0], np.array(ids)
        played.append(len(ids))
        peaks, ones = x + LUCK[ids + 10**4 * seed] / 10, np.ones(len(ids))
        fields = {"ids": ids, "returns": x * ones, "moves": x / 10 * ones, "lengths": 2 * ones}
        return episodes_with(peaks > 1, watched=np.tile(peaks[:, None, None], 3), **fields)

    search = Search(play, Goal(rules, 0.0, rate, roughness), np.array([0.2]), steps, 2.0, seed)
    search.run()
    assert 2 * sum(played) == search.steps <= steps
    return search.leader and search.leader.point[0]


def true_rates(rules, rate, steps):
    found = np.array([searched(rules, rate, steps, seed, roughness=1.0) for seed in range(7)])
    return stats.norm.sf(10 - 10 * found)


def test_a_loose_goal_is_used_and_not_every_episode_need_pass():
    assert np.median(rates := true_rates(Rules(1), 0.1, 12_000)) > 0.03 and rates.max() < 0.12


def test_margins_reach_a_rate_too_low_to_count():
    """The 2,000 episodes hold no violation at this rate, so counts alone stop far short of it."""
    margins, counts = (true_rates(rules, 2e-5, 4000) for rules in (PEAK, Rules(1)))
    assert np.median(margins) < np.median(counts) and 1e-8 < np.median(margins) < 1e-3


def test_the_search_aims_within_twice_the_roughness():
    assert 0.35 < searched(Rules(1), 0.1, 2000, 0) <= 0.4


@pytest.mark.parametrize("steps", [0, 10, 60])
def test_a_tiny_budget_is_kept(steps):
    search = Search(
        lambda _, ids: episodes_with(np.zeros(len(ids)), ids=np.array(ids)),
        Goal(Rules(1), 0.0, 0.1, None),
        np.array([0.5]),
        steps,
        1.0,
        0,
    )
    search.run()
    assert search.steps <= steps


@pytest.mark.parametrize("longest", [300, 1000])
def test_knobs_that_survive_far_longer_are_found_within_the_steps(longest):
    """A pole falls after 8 steps, unless its knob is over 0.5."""

    def play(point, ids):
        holds = point is not None and point[0] > 0.5
        lengths = np.full(len(ids), longest if holds else 8)
        falls = np.full(len(ids), not holds)
        return episodes_with(falls, ids=np.array(ids), lengths=lengths, returns=1.0 * lengths)

    search = Search(play, Goal(Rules(longest), 0.0, 0.05, None), np.array([0.4]), 10**5, 8.0, 0)
    search.run()
    assert search.leader.point[0] > 0.5 and search.steps <= 10**5


def test_a_range_of_decades_has_a_log_scale():
    gain, below, count = (
        Knob("k", *ends, whole, 0, 0)
        for *ends, whole in [(1e-5, 0.1, False), (-100, -1, False), (1, 1000, True)]
    )
    assert (gain.value(0.5), below.value(0.5), count.value(0.5)) == (1e-3, -10, 22)
    assert gain.share(1e-4) == pytest.approx(0.25) and (count.value(0), count.value(1)) == (1, 1000)
    assert gain.is_at_an_end(0.09) and not gain.is_at_an_end(1e-4)
    assert Knob("k", 0.0, 100.0, False, 0, 0).value(0.5) == 50
