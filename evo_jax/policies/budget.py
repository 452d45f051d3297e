"""How many episodes a verdict plays. That is fixed before any of them is played."""

import math

import numpy as np
from scipy import stats

from evo_jax.algorithms.parts.batch import first_horizon
from evo_jax.envs.source import Source
from evo_jax.policies.statistics import ERROR, upper_bound
from evo_jax.runs.stored import StoredRun

# With this many violations expected at the target, a rate of 0.7 of it is confirmed 19 times in 20.
_VIOLATIONS = 100
# More episodes confirm a rate nearer to the target. They are played where that takes few steps.
_MOST_VIOLATIONS, _CHEAP_STEPS = 400, 4e6
_USUAL_EPISODES, _FEWEST_EPISODES = 1000, 20
_FREE_SECONDS = 30.0
_POWER = 0.9
# A slow simulator's verdict is also looked at after these shares of its episodes.
_EARLY_LOOKS, _EARLY_ERROR = (1 / 8, 1 / 4, 1 / 2), 0.007
# On such a simulator, the shares of training's steps for the choice, and at most for the verdict.
_HOST_CHOICE_SHARE, _HOST_VERDICT_SHARE = 0.1, 0.5


def verdict_size(target: float, steps: float, length: float, speed: float) -> int:
    """Episodes of `length` steps, within `steps` or what a `speed` gives in 30 seconds."""
    wanted = quick = max(math.ceil(_VIOLATIONS / target), _USUAL_EPISODES)
    while quick * length > _FREE_SECONDS * speed and quick:
        quick //= 2
    return min(wanted, max(quick, int(steps / length), _FEWEST_EPISODES))


def verdict_episodes(run: StoredRun, source: Source, speed: float, choice: bool = False) -> int:
    """The most episodes for each seed and way of acting, or else for the `choice` on its dial.

    `speed` is training's, in steps a second.
    """
    job, lengths = run.job, run.final_episodes["length"]
    assert job.violation_target is not None
    length = lengths.mean() if len(lengths) else first_horizon(run.spec, job.hyper)
    if source.on_host:
        share = _HOST_CHOICE_SHARE if choice else _HOST_VERDICT_SHARE
        return verdict_size(job.violation_target, share * job.total_steps, length, speed)
    steps = 0.25 * job.total_steps
    cheap = min(_MOST_VIOLATIONS / job.violation_target, min(_CHEAP_STEPS, 4 * steps) / length)
    return max(verdict_size(job.violation_target, steps, length, speed), int(cheap))


def looks(episodes: int, target: float, sequential: bool) -> list[tuple[int, float]]:
    """After how many episodes a verdict may stop, each with its chance of a wrong `met`.

    Those chances add up to 5%, so that is the most for the whole procedure (Bonferroni).
    """
    sizes = [round(share * episodes) for share in _EARLY_LOOKS] if sequential else []
    early = [(n, _EARLY_ERROR) for n in sizes if n and upper_bound(0, n, _EARLY_ERROR) <= target]
    return [*early, (episodes, ERROR - _EARLY_ERROR * len(early))]


def confirmable_rate(target: float, episodes: int) -> float:
    """The highest true violation rate that `episodes` confirm as within `target` 9 times in 10."""
    most = np.searchsorted(stats.binom.cdf(np.arange(episodes), episodes, target), ERROR) - 1
    if most < 0:  # So few episodes confirm nothing.
        return target / 2
    return float(stats.beta.ppf(1 - _POWER, most + 1, episodes - most))
