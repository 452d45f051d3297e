"""How many episodes a run's choice and verdict may play. Nothing here depends on a clock."""

import dataclasses
import math

from evo_jax.algorithms.common.batch import first_horizon
from evo_jax.envs.source import Source
from evo_jax.jobs.job import Job
from evo_jax.jobs.tests import TargetTest
from evo_jax.storage.stored import StoredRun
from evo_jax.verdicts.sequential import USUAL_VIOLATIONS, Plan, confirmable_rate

# These are numbers of episodes times the target, that is, the violations that the target allows.
_FEWEST_ON_HOST, _FEWEST_FOR_CHOICE, _MOST = 10, 40, 400
_VERDICT_SHARE, _CHOICE_SHARE = 0.5, 0.2  # Of training's steps.
_FIRST_LOOK = 1000  # On `jax` so many cost next to nothing, and give figures worth reporting.
_CHEAP_STEPS, _AFFORDABLE_STEPS = 4e6, 2e7  # On the `jax` back end.


def episode_steps(run: StoredRun) -> float:
    """The mean length of the run's last episodes."""
    lengths = run.final_episodes["length"]
    return lengths.mean() if len(lengths) else first_horizon(run.spec, run.job.hyper)


def verdict_plan(
    target: float | None,
    total_steps: int,
    max_episodes: int | None,
    source: Source,
    length: float,
    episodes: int | None = None,
) -> Plan:
    """The test for `target`, in episodes of about this `length`.

    By default its budget is what half of the `total_steps` of training or of a search buy.
    """
    assert target is not None
    steps = max(_VERDICT_SHARE * total_steps, _AFFORDABLE_STEPS * source.is_fast)
    fewest = _FEWEST_ON_HOST if source.on_host else USUAL_VIOLATIONS
    budget = math.ceil(min(max(steps / length, fewest / target), _MOST / target))
    plan = Plan.of(
        target, episodes, max_episodes or (budget if source.width == 1 else None), source.width
    )
    return dataclasses.replace(plan, first_look=_FIRST_LOOK) if source.is_fast else plan


def tuning_plan(test: TargetTest, steps: int, source: Source, length: float) -> tuple[Plan, float]:
    """The test of what `tune` delivers, and the rate at which its search of `steps` aims.

    The result and the original may both take the test, so each has half of its chance of error.
    """
    usual = verdict_plan(target := test.violation_target, steps, None, source, length)
    assert target is not None
    aim = choice_aim(
        dataclasses.replace(usual, budget=max(usual.budget, math.ceil(_FEWEST_FOR_CHOICE / target)))
    )
    budget = test.max_episodes or max(
        usual.budget, Plan.of(target, None, None, source.width).budget
    )
    return dataclasses.replace(usual, budget=budget, error=usual.error / 2), aim


def choice_aim(plan: Plan) -> float:
    """The highest violation rate that the choice settles for: one that the verdict can confirm."""
    assert plan.target is not None
    rate = confirmable_rate(plan.target, min(plan.budget, math.ceil(_MOST / plan.target)))
    # However little batches vary, the test needs `fewest` episodes divided by the rate's margin.
    return rate * max(1 - plan.fewest / plan.budget, 0.5) if plan.width > 1 else rate


def choice_episodes(job: Job, source: Source, length: float) -> int:
    """About how many episodes of this `length` the choice plays for each seed."""
    target, steps = job.violation_target, job.total_steps
    assert target is not None
    if not source.is_fast:
        wanted = max(_CHOICE_SHARE * steps / length, _FEWEST_ON_HOST / target)
        return math.ceil(min(wanted, _MOST / target))
    usual = min(USUAL_VIOLATIONS / target, max(steps / 4, _AFFORDABLE_STEPS) / length)
    return math.ceil(
        max(
            usual,
            _FEWEST_FOR_CHOICE / target,
            min(_MOST / target, min(_CHEAP_STEPS, steps) / length),
        )
    )
