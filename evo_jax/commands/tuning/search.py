"""Searches the unit cube for the most return at a violation rate, by CMA-ES (Hansen, 2016).

A controller's return often has several peaks. So a few short searches scout first, under a looser
aim, and the best of them goes on. All candidates of a generation play the same episodes, so luck
does not decide among them. Each has too few to show a low rate, so their violations are pooled in
a logistic regression on the knobs.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from cmaes import CMA
from scipy.special import expit

from evo_jax.episodes.table import Episodes

_SCOUTING, _COMPARING = 0.6, 0.05  # Shares of the episodes. The best scout gets the rest.
_MOST_SCOUTS, _LOOSER = 12, 4.0
_FIRST_SPREAD = 0.25  # Of each range.
# Finalists lie on a line from bold to careful, at these multiples of the last candidates' spread.
_LINE, _LEAST_SPREAD = (-1, -0.5, 0, 0.3, 0.6, 1, 1.5, 2.5, 4, 7), 0.01
_POOLED_GENERATIONS = 6
_SLOPE_PRIOR = 3.0  # The usual change of the log odds, for each standard deviation of a knob.


class Trial(NamedTuple):
    """One candidate's episodes."""

    generation: int
    point: np.ndarray
    episodes: Episodes  # If it failed, one that blew up, at an infinite cost and with no return.


class Found(NamedTuple):
    """The points to choose among, and all that was tried."""

    finalists: list[np.ndarray]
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


def _ranks(
    generation: list[Trial], pooled: Iterable[float], limit: float, aim: float
) -> np.ndarray:
    """Those within the `aim` by falling return, and then the others by their rates and costs."""
    scores = []
    for trial, prior in zip(generation, pooled, strict=True):
        episodes, violations = trial.episodes, trial.episodes.violations(limit)
        # The pooled rate counts for as many episodes as it takes to expect half a violation.
        rate = (violations.sum() + prior * 0.5 / aim) / (len(episodes) + 0.5 / aim)
        if rate <= aim:
            scores.append((0.0, -episodes.returns.mean(), 0.0))
        elif violations.all():  # Then the cost, or failing that the time survived, leads the way.
            scores.append((2.0, episodes.costs.mean(), -episodes.lengths.mean()))
        else:
            scores.append((rate, 0.0, 0.0))
    return np.argsort(np.lexsort(np.array(scores).T[::-1]))


@dataclasses.dataclass
class _Climber:
    """One run of CMA-ES, with the trials that it has made."""

    optimizer: CMA
    trials: list[Trial] = dataclasses.field(default_factory=list)
    best: list[np.ndarray] = dataclasses.field(default_factory=list)  # Of its last generation.

    @property
    def mean(self) -> np.ndarray:
        return np.clip(self.optimizer.mean, 0, 1)

    @property
    def recent(self) -> list[Trial]:
        return self.trials[-_POOLED_GENERATIONS * self.optimizer.population_size :]

    def climb(
        self, play: Play, generations: Iterable[int], each: int, limit: float, aim: float
    ) -> None:
        """Go on for these `generations`, with `each` episodes for a candidate."""
        count = self.optimizer.population_size
        for generation in generations:
            points = [self.optimizer.ask() for _ in range(count)]
            new = [Trial(generation, point, play(point, generation, each)) for point in points]
            self.trials += new
            ranks = _ranks(new, _risk(self.recent, limit)[0][-count:], limit, aim)
            self.optimizer.tell(list(zip(points, ranks.astype(float), strict=True)))
            self.best = [points[index] for index in np.argsort(ranks)[:3]]

    def finalists(self, limit: float) -> list[np.ndarray]:
        """Its last and best candidates, and a line through its mean along which risk falls."""
        spread = np.maximum(np.std([one.point for one in self.recent], axis=0), _LEAST_SPREAD)
        way = -_risk(self.recent, limit)[1] * spread
        if not (any(one.episodes.violations(limit).any() for one in self.recent) and way.any()):
            return [self.mean, *self.best]
        safer = spread * way / np.linalg.norm(way)
        return [*(np.clip(self.mean + step * safer, 0, 1) for step in _LINE), *self.best]


def search(
    play: Play, start: np.ndarray, episodes: int, limit: float, aim: float, seed: int
) -> Found:
    """Search from `start` with about so many `episodes`, for a rate of violations up to `aim`."""
    size, numbers = len(start), itertools.count()
    population = max(4 + math.floor(3 * math.log(size)), 8)
    # In each of the two stages. A small budget has fewer, of one episode for each candidate.
    generations = max(
        min(8 + 4 * size, int((1 - _SCOUTING - _COMPARING) * episodes / population)), 1
    )
    candidates = generations * population
    scouts = int(np.clip(_SCOUTING * episodes // candidates, 1, min(4 * size, _MOST_SCOUTS)))
    bounds, seeds = (
        np.tile([0.0, 1.0], (size, 1)),
        np.random.default_rng(seed).integers(2**31, size=scouts),
    )
    climbers = [
        _Climber(
            CMA(start.copy(), _FIRST_SPREAD, bounds, seed=int(one), population_size=population)
        )
        for one in seeds
    ]

    def climb(climber: _Climber, episodes: float, aim: float) -> None:
        each = max(int(episodes / candidates), 1)
        climber.climb(play, itertools.islice(numbers, generations), each, limit, aim)

    for climber in climbers:
        climb(climber, _SCOUTING * episodes / scouts, _LOOSER * aim)
    number, each = next(numbers), max(int(_COMPARING * episodes / scouts), 1)
    means = [Trial(number, one.mean, play(one.mean, number, each)) for one in climbers]
    best = climbers[_ranks(means, [0.0] * scouts, limit, 2 * _LOOSER * aim).argmin()]
    climb(best, (1 - _SCOUTING - _COMPARING) * episodes, aim)
    trials = [*(trial for one in climbers for trial in one.trials), *means]
    return Found(best.finalists(limit), sorted(trials, key=lambda trial: trial.generation))
