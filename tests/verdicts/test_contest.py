"""A worse challenger seldom replaces a controller, and a better one nearly always does."""

import pytest

from experiments.contest import BETTER, WORSE, share_won


@pytest.mark.parametrize("case", WORSE)
def test_a_worse_one_wins_at_most_one_time_in_twenty(case):
    assert share_won(*WORSE[case], 300) <= 0.05


@pytest.mark.parametrize("case", BETTER)
def test_a_better_one_wins(case):
    assert share_won(*BETTER[case], 50) >= 0.9
