"""Figures in a verdict's text are readable in any units."""

import pytest

from evo_jax.verdicts import claims


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 0.1, 1.0, 1e6])
def test_a_table_shows_return_and_cost_to_two_digits_or_more(unit):
    entry = {"episodes": 10, "return": -3.14 * unit, "cost": 2.72 * unit, "violation_rate": 0.1}
    _, shown_return, shown_cost, _ = claims.figure_cells(entry)
    assert float(shown_return) == pytest.approx(entry["return"], rel=0.02, abs=0)
    assert float(shown_cost) == pytest.approx(entry["cost"], rel=0.02, abs=0)
