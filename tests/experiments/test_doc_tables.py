"""The cells of the docs' tables, against closed-form answers."""

import pandas as pd
import pytest

from experiments.publish import columns


def test_an_interval_is_students():
    # The deviation is 2, and t is 4.303 at two degrees of freedom: 4.303 * 2 / √3 = 4.97.
    assert columns.interval(pd.Series([8.0, 10.0, 12.0])) == "10.0 ± 5.0"
    assert columns.interval(pd.Series([-2000.0])) == "−2,000"
    assert columns.interval(pd.Series([8.0, 12.0])) == "8.0 and 12.0"


@pytest.mark.parametrize(("steps", "text"), [(10**7, "1e7"), (1_500_000, "1.5e6")])
def test_steps_keep_their_digits(steps, text):
    assert columns.steps(pd.DataFrame({"steps": [steps]})) == text
