"""The sequential test, against exact computations."""

import numpy as np
import pytest
from scipy import integrate, stats
from toys import episodes_with

from evo_jax.verdicts import sequential
from evo_jax.verdicts.sequential import Plan, Test
from evo_jax.verdicts.statistics import lasting_interval


def chance_of_met(target, rate, budget):
    """Exactly: the chance of each count that has not given `met` is carried from look to look.

    A test that is continued up to `budget` has made at most these looks. Stopping early for
    `missed` can only lower the chance.
    """
    boundary = sequential.episodes_to_confirm(np.arange(int(target * budget) + 1), target)
    chances, played, met = np.eye(len(boundary))[0], 0, 0.0
    for count, episodes in enumerate(boundary[boundary <= budget]):
        more = stats.binom.pmf(np.arange(min(len(chances), 200)), episodes - played, rate)
        chances, played = np.convolve(chances, more)[: len(chances)], episodes
        met, chances[count] = met + chances[count], 0.0
    return met


@pytest.mark.parametrize("target", [0.5, 0.05, 0.01, 1e-5])
def test_a_wrong_met_has_a_chance_under_5_percent_however_far_the_budget_is_raised(target):
    usual, raised = (chance_of_met(target, target, int(n / target)) for n in (100, 2000))
    assert 0.025 < usual < raised <= 0.05
    assert chance_of_met(target, 1.2 * target, int(2000 / target)) < usual / 2


@pytest.mark.parametrize(("violations", "episodes"), [(0, 88), (3, 40), (12, 900), (40, 41)])
def test_the_bound_is_where_the_evidence_reaches_twenty(violations, episodes):
    bound = sequential.sequential_bound(violations, episodes)

    def ratio(share):
        return np.divide(*stats.binom.pmf(violations, episodes, [share * bound, bound]))

    assert integrate.quad(ratio, 0, 1)[0] == pytest.approx(20, rel=1e-6)
    assert bound > stats.binomtest(violations, episodes, alternative="less").proportion_ci().high


@pytest.mark.parametrize("seed", range(20))
def test_it_stops_at_the_first_met_whatever_the_blocks(seed):
    rng, plan = np.random.default_rng(seed), Plan.of(0.1, None, None)
    costs = 1.0 * (rng.random(plan.budget) < rng.uniform(0, 0.06))
    first = next(n for n in range(1, plan.budget) if plan.outcome(costs[:n] > 0) == "met")
    test, played = Test(plan, 0.5), 0
    for block in np.split(costs, np.unique(rng.integers(1, len(costs), 30))):
        if (needed := test.enough(episodes_with(block))) is not None:
            break
        played += len(block)
    assert played + needed == first


def test_a_hopeless_rate_stops_early_and_a_fixed_test_never_does():
    always = episodes_with(np.ones(5000))
    assert Test(Plan.of(1e-4, None, None), 0.5).enough(always) == 100
    assert Test(Plan.of(1e-4, 5000, None), 0.5).enough(always) is None
    assert Test(Plan(0.05, 5000, True, first_look=1000), 2.0).enough(always) == 1000


@pytest.mark.parametrize(("target", "share"), [(0.05, 0.0), (0.05, 0.5), (0.001, 0.8)])
def test_the_advised_budget_and_the_choices_aim_are_met_nine_times_in_ten(target, share):
    budget = sequential.episodes_needed(share * target, target)
    assert chance_of_met(target, share * target, budget) >= 0.9
    assert chance_of_met(target, share * target, budget // 2) < 0.9
    assert (
        0.9 - 1e-9
        <= chance_of_met(target, sequential.confirmable_rate(target, budget), budget)
        < 0.96
    )
    assert sequential.episodes_needed(target, target) is None


@pytest.mark.parametrize("is_sequential", [False, True])
def test_a_budget_that_cannot_give_met_is_told_with_the_least_that_can(is_sequential):
    fewest = Plan(0.01, 1, is_sequential).fewest
    plan = Plan(0.01, fewest - 1, is_sequential)
    assert [plan.outcome(np.zeros(n, bool)) for n in (fewest - 1, fewest)] == ["likely", "met"]
    assert f"episodes={fewest}" in plan.shortfall()
    assert Plan(0.01, fewest, is_sequential).shortfall() is None
    assert plan.outcome(np.arange(300) < 5) == "missed"


def stopped_tests(target, rate, count):
    """The violations and episodes at which so many simulated tests stop, with the usual budget."""
    rng, plan = np.random.default_rng(0), Plan.of(target, None, None)
    for _ in range(count):
        block = episodes_with(rng.random(plan.budget) < rate)
        played = Test(plan, 0.5).enough(block) or plan.budget
        yield int(block.costs[:played].sum()), played


@pytest.mark.parametrize("target", [0.2, 0.05, 0.01])
def test_a_rate_at_the_target_is_given_up_early_in_under_2_percent_of_tests(target):
    """Exactly: the chance of each count that goes on is carried from episode to episode."""
    plan = Plan.of(target, None, None)
    counts, chances, given_up = np.arange(200), np.eye(200)[0], 0.0
    for episodes in range(1, plan.budget):
        chances = np.convolve(chances, [1 - target, target])[:200]
        if episodes >= min(plan.fewest, 100):
            hopeless = stats.binom.sf(counts - 1, episodes, target) < 1e-3
            given_up, chances = given_up + chances[hopeless].sum(), chances * ~hopeless
    assert 0.005 < given_up < 0.02


@pytest.mark.parametrize("rate", [0.01, 0.03, 0.05, 0.08])
def test_a_groups_interval_covers_its_rate_wherever_the_test_stops(rate):
    intervals = np.array([lasting_interval(k, n) for k, n in stopped_tests(0.05, rate, 150)])
    assert np.mean((intervals[:, 0] <= rate) & (rate <= intervals[:, 1])) >= 0.95


@pytest.mark.parametrize("seed", range(5))
def test_unfinished_episodes_count_alike_whatever_the_blocks(seed):
    rng, plan = np.random.default_rng(seed), Plan.of(0.1, None, None)
    left = rng.choice([-1, 0, 3], plan.budget, p=[0.9, 0.05, 0.05])
    whole = episodes_with(np.zeros(plan.budget), steps_left=left)
    outcomes = (plan.outcome(whole[:n].violations(0)) for n in range(1, plan.budget))
    first, test = next(n for n, one in enumerate(outcomes, 1) if one == "met"), Test(plan, 0)
    assert next(n + k for n in range(0, 999, 7) if (k := test.enough(whole[n : n + 7]))) == first


@pytest.mark.parametrize(("violations", "episodes"), [(0, 50), (3, 400), (40, 900)])
def test_batches_that_violate_whole_have_the_bound_of_so_many_single_episodes(violations, episodes):
    violated = np.repeat(np.arange(episodes) < violations, 8)
    alone = sequential.sequential_bound(violations, episodes)
    assert Plan(0.05, 1, width=8).bound(violated) == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize("shared", [0.0, 0.5, 1.0])
def test_batches_at_the_target_are_seldom_met_however_much_luck_they_share(shared):
    """The `shared` part of the rate comes from batches in which every copy violates."""
    rng, plan, met = np.random.default_rng(0), Plan.of(0.1, None, None, width=16), 0
    alone = (0.1 - 0.1 * shared) / (1 - 0.1 * shared)
    for _ in range(400):
        whole = rng.random((plan.budget // 16, 1)) < 0.1 * shared
        violated = (whole | (rng.random((len(whole), 16)) < alone)).ravel()
        test, block = Test(plan, 0.5), episodes_with(violated)
        played = test.enough(block[:1001]) or 1001 + (test.enough(block[1001:]) or plan.budget)
        met += plan.outcome(violated[:played]) == "met"
    assert met <= 0.05 * 400


def test_independent_copies_confirm_a_rate_in_fewer_batches_than_single_episodes_would():
    violated, plan = (
        np.random.default_rng(0).random(16_000) < 0.06,
        Plan(0.1, 16_000, True, width=16),
    )
    played = Test(plan, 0.5).enough(episodes_with(violated))
    assert played % 16 == 0 and played / 16 < sequential.episodes_needed(0.06, 0.1) / 4
    assert [plan.outcome(violated[:n]) for n in (played - 16, played)] == ["likely", "met"]
