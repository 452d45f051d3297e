"""What a run that missed its target says about training for longer."""

import numpy as np
import pandas as pd
import pytest

from evo_jax.commands.training import summary
from evo_jax.reports import text


def training(earlier, later, episodes, seed=0):
    """Four epochs of `episodes` each. The last two have `earlier` and `later` violations."""
    violation = np.concatenate([np.arange(episodes) < count for count in (0, 0, earlier, later)])
    epoch = np.repeat([1, 2, 3, 4], episodes)
    return pd.DataFrame({"seed": seed, "epoch": epoch, "violation": violation})


def advice(episodes, outcomes=("missed",), **of_each_seed):
    seeds = [
        {"seed": seed, "outcome": outcome, "idle": False} | of_each_seed
        for seed, outcome in enumerate(outcomes)
    ]
    verdict = {"outcome": "missed", "return": 1.0, "seeds": seeds}
    trend = summary.trend(summary._of_missed_seeds(episodes, verdict))
    return " ".join(text._advice({"trend": trend}, verdict))


@pytest.mark.parametrize("of_each_seed", [{}, {"idle": True}, {"delivered": "controller"}])
@pytest.mark.parametrize(
    ("earlier", "later", "episodes", "said"),
    [
        (300, 140, 1000, "should help"),
        (300, 300, 1000, "unlikely to help"),
        (15, 7, 50, "too little evidence"),
        (15, 15, 50, "too little evidence"),
        (0, 0, 1000, "too little evidence"),
    ],
)
def test_more_steps_are_advised_by_the_evidence(earlier, later, episodes, said, of_each_seed):
    assert said in advice(training(earlier, later, episodes), **of_each_seed)


def test_a_seed_that_met_its_target_does_not_speak_for_one_that_missed():
    episodes = pd.concat([training(600, 10, 1000, seed=0), training(300, 300, 1000, seed=1)])
    assert "unlikely to help" in advice(episodes, outcomes=("met", "missed"))
