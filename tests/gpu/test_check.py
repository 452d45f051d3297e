"""The command that checks a GPU."""

from experiments import gpu_check


def test_two_evaluations_agree_only_within_chance():
    figures = {"return": 20.0, "return_half_width": 0.2, "cost": 5.0, "cost_half_width": 0.5}
    assert gpu_check.agree(figures, figures | {"return": 20.3, "cost": 4.2})
    assert not gpu_check.agree(figures, figures | {"return": 20.7})
    assert not gpu_check.agree(figures, figures | {"cost": 7.0})
