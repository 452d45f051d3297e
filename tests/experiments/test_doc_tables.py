"""The cells of the docs' tables, against closed-form answers."""

import pandas as pd
import pytest

from experiments.publish import columns
from experiments.publish.__main__ import relapses


def test_an_interval_is_students():
    # The deviation is 2, and t is 4.303 at two degrees of freedom: 4.303 * 2 / √3 = 4.97.
    assert columns.interval(pd.Series([8.0, 10.0, 12.0])) == "10.0 ± 5.0"
    assert columns.interval(pd.Series([-2000.0])) == "−2,000"
    assert columns.interval(pd.Series([8.0, 12.0])) == "8.0 and 12.0"


@pytest.mark.parametrize(("steps", "text"), [(10**7, "1e7"), (1_500_000, "1.5e6")])
def test_steps_keep_their_digits(steps, text):
    assert columns.steps(pd.DataFrame({"steps": [steps]})) == text


def test_relapses_count_from_the_first_epoch_within_the_limit():
    costs = [90, 40, None, 25, 26, None, 10, 10]  # No episode ended in two of the epochs.
    assert relapses(pd.DataFrame({"cost": costs}), 25) == 1 / 4


def test_the_quotient_divides_the_means_of_the_seeds_ratios():
    rows = {"algo": ["evo", "evo", "cpo"], "training_return": [10, 30, 20]}
    rows["training_violation_rate"] = [0.09, 0.09, 0.39]  # The ratios are 100, 300 and 50.
    assert columns.our_quotient(pd.DataFrame(rows)) == "4.00"
