"""Searches the unit cube for the most return at a violation rate, by CMA-ES (Hansen, 2016).

All candidates of a generation play the same episodes, so luck does not decide among them. Each has
too few to show a low rate, so their violations are pooled in a logistic regression on the knobs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cmaes import CMA
from scipy.special import expit

from evo_jax.episodes.table import Episodes

_FIRST_SPREAD = 0.2  # Of each range.
_SETTLED_SPREAD = 0.01  # The line of the choice is at least this long, for each unit of position.
_POOLED_GENERATIONS = 6
_SLOPE_PRIOR = 3.0  # The usual change of the log odds, for each standard deviation of a knob.


class Trial(NamedTuple):
    """One candidate's episodes."""

    generation: int
    point: np.ndarray
    episodes: Episodes


class Found(NamedTuple):
    """The search's last mean, the way in which it grows safer, and all that was tried."""

    point: np.ndarray
    safer: np.ndarray
    trials: list[Trial]


# Plays the first so many episodes of a generation's stream, with the knobs at a point.
Play = Callable[[np.ndarray, int, int], Episodes]


def _risk(trials: list[Trial], limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's violation rate by a logistic regression, and the gradient of its log odds."""
    points = np.array([one.point for one in trials])
    episodes = np.array([len(one.episodes) for one in trials])
    counts = np.array([one.episodes.violations(limit).sum() for one in trials])
    spread = points.std(axis=0) + 1e-9
    x = np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / spread])
    prior = np.diag([0.01, *[_SLOPE_PRIOR**-2] * len(spread)])
    weights = np.zeros(x.shape[1])
    for _ in range(50):  # Newton's method, in steps that cannot overshoot far.
        rates = expit(x @ weights)
        curvature = x.T * (episodes * rates * (1 - rates)) @ x + prior
        step = np.linalg.solve(curvature, x.T @ (counts - episodes * rates) - prior @ weights)
        weights += step / max(1.0, np.abs(step).max())
    return expit(x @ weights), weights[1:] / spread


def _ranks(generation: list[Trial], pooled: np.ndarray, limit: float, aim: float) -> np.ndarray:
    """Those within the `aim` by falling return, and then the others by their rates and costs."""
    scores = []
    for trial, prior in zip(generation, pooled, strict=True):
        episodes, violations = trial.episodes, trial.episodes.violations(limit)
        # The pooled rate counts for as many episodes as it takes to expect one violation.
        rate = (violations.sum() + prior / aim) / (len(episodes) + 1 / aim)
        if rate <= aim:
            scores.append((0.0, -episodes.returns.mean(), 0.0))
        elif violations.all():  # Then the cost, or failing that the time survived, leads the way.
            scores.append((2.0, episodes.costs.mean(), -episodes.lengths.mean()))
        else:
            scores.append((rate, 0.0, 0.0))
    return np.argsort(np.lexsort(np.array(scores).T[::-1]))


def search(
    play: Play, start: np.ndarray, episodes: int, limit: float, aim: float, seed: int
) -> Found:
    """Search from `start` with about so many `episodes`, for a rate of violations up to `aim`."""
    size = len(start)
    population = max(4 + math.floor(3 * math.log(size)), 8)
    wanted = 12 + 6 * size  # Generations, if each can have a few episodes.
    each = max(episodes // (wanted * population), 2)
    generations = max(episodes // (each * population), 1)
    bounds = np.tile([0.0, 1.0], (size, 1))
    optimizer = CMA(start.copy(), _FIRST_SPREAD, bounds, seed=seed, population_size=population)
    trials: list[Trial] = []
    for generation in range(generations):
        points = [optimizer.ask() for _ in range(population)]
        trials += [Trial(generation, point, play(point, generation, each)) for point in points]
        recent = trials[-_POOLED_GENERATIONS * population :]
        rates, gradient = _risk(recent, limit)
        ranks = _ranks(trials[-population:], rates[-population:], limit, aim)
        optimizer.tell(list(zip(points, ranks.astype(float), strict=True)))
        if optimizer.should_stop():
            break
    # The line moves about one standard deviation of the recent candidates for each unit.
    spread = np.maximum(np.std([one.point for one in recent], axis=0), _SETTLED_SPREAD)
    way = -gradient * spread
    is_known = any(one.episodes.violations(limit).any() for one in recent) and way.any()
    safer = spread * way / np.linalg.norm(way) if is_known else 0 * way
    return Found(np.clip(optimizer.mean, 0, 1), safer, trials)
