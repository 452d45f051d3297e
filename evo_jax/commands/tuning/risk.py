"""Predicts a candidate's violation rate from a few episodes, by the paper's two ideas.

Some knobs are *surveyed* on many episodes. Candidates near them replay only the extreme ones of
those, and a few usual ones. Where there are bounds, a generalized Pareto distribution (GPD) that
is fitted to how near the survey came to each tells of rates too low to count.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import inv_boxcox

from evo_jax.envs.roughness import AIMED_SHARE, roughness_limit
from evo_jax.envs.rules import Rules
from evo_jax.episodes.table import Episodes
from evo_jax.verdicts.statistics import tail_over

_PEAK_SHARE, _FEWEST_PEAKS = 0.2, 8
_SHAPES = (-0.7, 0.5)  # A fit to few peaks may end the tail just beyond the worst that was seen.
_ROUGH = 20.0  # The weight of too much roughness against too high a rate. The contest refuses it.
_NEAR = 3.0  # A bound is in question if an episode came within so many standard deviations of it.


class Forecast(NamedTuple):
    """What some knobs would do on all episodes."""

    mean_return: float
    rate: float
    roughness: float
    severity: float = 0.0  # From 0 to 1. It leads the way among knobs that violate equally often.


class Goal(NamedTuple):
    """What the knobs must keep to."""

    rules: Rules
    limit: float  # On an episode's one cost.
    rate: float  # Of violations.
    roughness: float | None  # None leaves it to `beside`.

    def overshoots(self, episodes: Episodes) -> np.ndarray:
        return self.rules.overshoots(episodes.watched, episodes.totals)

    def beside(self, original: float | None) -> "Goal":
        """This goal, for a controller that had the roughness `original`."""
        limit = roughness_limit(self.roughness, original)
        return self._replace(roughness=limit * AIMED_SHARE if limit < 1 else limit)

    def excess(self, forecast: Forecast) -> float:
        """How far a `forecast` is from the goal, in logarithms. Within the goal this is 0."""
        if math.isnan(forecast.mean_return):
            return math.inf
        excess = math.log(max(forecast.rate / self.rate, 1.0))
        excess += 0.01 * forecast.severity * (excess > 0)
        return excess + _ROUGH * math.log(max(forecast.roughness / (self.roughness or 1.0), 1.0))


class _Tail(NamedTuple):
    """A GPD of the `share` of episodes that go beyond a `threshold`."""

    share: float
    threshold: float
    shape: float
    scale: float

    @classmethod
    def of(cls, values: np.ndarray) -> "_Tail | None":
        """The fit to the largest `values`, or None if they are too few."""
        threshold = float(np.quantile(values, 1 - _PEAK_SHARE)) if len(values) else 0.0
        if len(peaks := values[values > threshold] - threshold) < _FEWEST_PEAKS:
            return None
        shape = float(np.clip(tail_over(peaks / peaks.mean(), 0.0).gpd.shape, *_SHAPES))
        return cls(len(peaks) / len(values), threshold, shape, peaks.mean() * (1 - shape))

    def beyond(self, value: float) -> float:
        """The share of all episodes that go beyond `value`."""
        excess = max(value - self.threshold, 0.0) / self.scale
        if self.shape * excess <= -1:
            return 0.0
        return self.share * float(inv_boxcox(-excess, -self.shape))


class Survey:
    """What the `episodes` of one setting of the knobs say of its violation `rate`."""

    def __init__(self, episodes: Episodes, goal: Goal) -> None:
        self.episodes, self.violated = episodes, episodes.violations(goal.limit)
        self._overshoots = goal.overshoots(episodes)
        self._tails = [_Tail.of(column[np.isfinite(column)]) for column in self._overshoots.T]
        count = float(self.violated.sum())
        # The best of several has likely been lucky, so a count that stands alone is taken warily.
        doubt = 0.0 if any(self._tails) else math.sqrt(count) / 2
        self.rate = min(max((count + doubt) / len(episodes), self.rate_by_margins()), 1.0)

    def rate_by_margins(self, shifts: np.ndarray | float = 0.0) -> float:
        """The rate if every episode went further towards each end of a bound by `shifts`."""
        rate, shifts = 0.0, np.broadcast_to(shifts, len(self._tails))
        for seen, tail, shift in zip(self._overshoots.T, self._tails, shifts, strict=True):
            # A fit must yield to the violations that were counted.
            rate += max(float(np.mean(seen > -shift)), tail.beyond(-shift) if tail else 0.0)
        return min(rate, 1.0)


def _near_misses(episodes: Episodes, goal: Goal, count: int) -> np.ndarray:
    """About `count` rows that came nearest to violating, and one for each bound in question."""
    overshoots = np.nan_to_num(goal.overshoots(episodes))
    if not overshoots.size:  # Without bounds, only a cost above 0 tells of a near miss.
        is_near = (episodes.costs > 0) & ~episodes.violations(goal.limit)
        return (order := episodes.worst_first())[is_near[order]][:count]
    distances = overshoots / (overshoots.std(axis=0) + 1e-12)
    ends = np.flatnonzero(distances.max(axis=0) > -_NEAR)
    return np.argsort(-distances[:, ends], axis=0).ravel()[: max(count, len(ends))]


class Panel:
    """The few episodes that candidates play, each of which stands for a share of a `survey`.

    Args:
        survey: gives about `size` hard episodes, and the usual ones of each `draw`.
        figures: those of the surveyed knobs.
        earlier: episodes that were hard before, as the surveyed knobs play them.
    """

    def __init__(
        self, survey: Survey, figures: Forecast, earlier: Episodes | None, size: int, goal: Goal
    ) -> None:
        self._survey, self._figures, self._goal = survey, figures, goal
        episodes, violations = survey.episodes, int(survey.violated.sum())
        # The goal lets some episodes violate, so the worst cannot stand for all. Violations are
        # taken evenly by rank as far as those go, and ever more thinly beyond them.
        allowed, ranks = goal.rate * len(episodes) + 1, np.arange(violations + 1)
        if violations > size:
            places = np.geomspace(allowed, allowed + violations, size + 1) - allowed
            ranks = np.unique(np.ceil(places - 1e-6)).astype(int)
        counts = np.zeros(len(episodes))
        near = _near_misses(episodes, goal, size + 1 - len(ranks))
        counts[near] = ~survey.violated[near]
        counts[episodes.worst_first()[ranks[:-1]]] = np.diff(ranks)
        hard = np.union1d(np.flatnonzero(counts), near)
        by_return = np.argsort(episodes.returns, kind="stable")
        self._usual = by_return[(~survey.violated & (counts == 0))[by_return]]
        earlier = earlier or episodes[:0]
        earlier = earlier[~np.isin(earlier.ids, episodes.ids[hard])]
        self.hard = Episodes.joined([earlier, episodes[hard]])
        self._counts, self._earlier = np.append(np.ones(len(earlier)), counts[hard]), len(earlier)

    def draw(self, count: int, rng: np.random.Generator) -> Episodes:
        """The hard episodes and up to `count` usual ones, as the surveyed knobs played them."""
        count = min(count, len(self._usual))  # They are spread evenly over the returns.
        places = (np.arange(count) + rng.random(count)) / max(count, 1) * len(self._usual)
        return Episodes.joined([self.hard, self._survey.episodes[self._usual[places.astype(int)]]])

    def forecast(self, before: Episodes, after: Episodes) -> Forecast:
        """The survey's figures, moved by how a candidate's `after` differs from `before`."""
        survey, goal, usual = self._survey, self._goal, len(before) - len(self.hard)
        counts = np.append(self._counts, np.full(usual, len(self._usual) / max(usual, 1)))
        shares = counts / len(survey.episodes)
        worst = [np.fmax.reduce(goal.overshoots(one)) for one in (before, after)]
        by_margins = survey.rate_by_margins(np.nan_to_num(worst[1] - worst[0]))
        rate = max(float(shares @ after.violations(goal.limit)), by_margins)
        shares[: self._earlier] = 0  # They are no part of the survey.
        was, now = (shares @ x.moves / max(shares @ (x.lengths - 1), 1e-9) for x in (before, after))
        # A low cost is better, and at an equal cost so is surviving for longer.
        spent = max(after.costs.mean(), 0.0) * (1 + 0.01 / after.lengths.mean())
        return Forecast(
            self._figures.mean_return + float(shares @ (after.returns - before.returns)),
            min(rate, 1.0),
            float(np.nan_to_num(self._figures.roughness * now / was if was else now)),
            float(spent / (spent + before.costs.mean() + goal.limit + 1e-30)),
        )
