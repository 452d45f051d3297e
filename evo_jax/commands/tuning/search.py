"""Searches the unit cube for the most return within a goal, by CMA-ES (Hansen, 2016).

The search takes turns. It surveys the best knobs so far on new episodes, and then CMA-ES goes on
for some generations, whose candidates all play that survey's hardest episodes. With the last
steps, the surveyed knobs of highest return must show their rate on more episodes.
"""

import dataclasses
import heapq
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from cmaes import CMA

from evo_jax.commands.tuning.risk import Forecast, Goal, Panel, Survey
from evo_jax.episodes.table import Episodes

_CLIMBING, _CONFIRMING = 0.55, 0.15  # Shares of the steps. Surveys have the rest.
_FIRST_SPREAD, _LAST_SPREAD = 0.24, 0.04  # Of each range.
_ROUND = 3  # The generations between two surveys.
_FEWEST_EACH, _KEPT_HARD = 6, 4  # A candidate's episodes, and those that stay from earlier rounds.
_FADING = 0.7  # What an earlier round's failures still count for.
_OVERSIZED = 3  # Times what a candidate should play.
_CLEARLY = 0.02  # A survey stops if the goal would give so many violations with this chance.
_SCREENED, _REMEMBERED = 4, 80  # Points drawn for each that is played, and trials that judge them.

# Plays the episodes of these ids with the knobs at a point, or with None as the user had them.
# It gives None if one of them fails.
Play = Callable[[np.ndarray | None, Sequence[int]], Episodes | None]


class Trial(NamedTuple):
    """One candidate, with the number of its episodes and what they predict."""

    generation: int
    point: np.ndarray
    episodes: int
    forecast: Forecast


def _usual_return(episodes: Episodes, violated: np.ndarray) -> float:
    return float(episodes.returns.mean(where=~violated | violated.all()))


@dataclasses.dataclass(eq=False)
class Finalist:
    """Knobs that have been surveyed. Return and roughness are from episodes that all share."""

    point: np.ndarray | None
    survey: Survey
    usual_return: float  # Without violations.
    roughness: float

    @property
    def mean_return(self) -> float:
        """Violations may lose much, and are too rare to leave to the shared episodes."""
        episodes, violated = self.survey.episodes, self.survey.violated
        return self.usual_return + episodes.returns.mean() - _usual_return(episodes, violated)

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.mean_return, self.survey.rate, self.roughness)


def _similarity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Matérn-3/2 kernel between two sets of points, in units of the spread of the second."""
    size = second.shape[1]
    spread = np.linalg.cholesky(np.atleast_2d(np.cov(second.T)) + 1e-10 * np.eye(size))
    distance = np.linalg.norm((first[:, None] - second) @ np.linalg.inv(spread).T, axis=-1)
    return (1 + distance * math.sqrt(3 / size)) * np.exp(-distance * math.sqrt(3 / size))


class Search:
    """A search from `start` that takes up to `steps` steps, in episodes of about this `length`."""

    def __init__(
        self, play: Play, goal: Goal, start: np.ndarray, steps: int, length: float, seed: int
    ) -> None:
        self._player, self.goal, self._rng = play, goal, np.random.default_rng(seed)
        self._start, self._budget, self._length = start, steps, length
        self.steps, self.trials, self.finalists = 0, list[Trial](), list[Finalist]()
        self.climbing_steps = 0  # The others went to the choice among the finalists.
        self._failures = dict[int, float]()  # How often each episode has lately been a violation.
        self._caution = 1.5  # The weight of the goal against the return, in a generation's ranks.
        self._population = max(4 + math.floor(3 * math.log(len(start))), 6)
        self._next_id = self._shared.stop

    @property
    def _shared(self) -> range:
        """The ids that every survey begins with."""
        return range(max(self._surveyed // 7, min(self._surveyed, 8), 1))

    @property
    def _generations(self) -> int:
        """About how many there will be. This and the other sizes follow the episodes' length."""
        candidates = _CLIMBING * self._budget / self._length / self._population
        return max(min(8 + 6 * len(self._start), int(candidates / _FEWEST_EACH)), 1)

    @property
    def _each(self) -> int:
        """A candidate's episodes."""
        episodes = _CLIMBING * self._budget / self._length
        return max(int(episodes / self._population / self._generations), 3)

    @property
    def _surveyed(self) -> int:
        """A whole survey's episodes. About half of the surveys stop early."""
        episodes = (1 - _CLIMBING - _CONFIRMING) * self._budget / self._length
        return int(episodes / (self._generations / _ROUND / 2 + 1))

    @property
    def _left(self) -> int:
        """The episodes that are left, even if they are as long as any have been on average."""
        return max(int((self._budget - self.steps) / self._length), 0)

    def _play(self, point: np.ndarray | None, ids: Sequence[int]) -> Episodes | None:
        """The episodes `ids`, or None if one fails or the steps run out. Both use up steps."""
        parts: list[Episodes] = []
        while left := len(ids) - sum(map(len, parts)):
            # Longer episodes than any so far must show before they have taken all the steps.
            safe = (self._budget - self.steps) // self.goal.rules.time_limit
            size = min(left, max(safe, 8 * (len(ids) - left), 2))
            if left > self._left:
                return None
            if (part := self._player(point, ids[-left:][:size])) is None:
                self.steps += round(self._length * size / 2)
                return None
            parts.append(part)
            self.steps += int(part.lengths.sum())
            self._length = max(self._length, part.lengths.mean())
        return Episodes.joined(parts)

    def _new_ids(self, count: int) -> range:
        self._next_id += count
        return range(self._next_id - count, self._next_id)

    def standing(self, finalist: Finalist) -> tuple[float, float]:
        """Those within the goal come first, by their return, and then the nearest to it."""
        return self.goal.excess(finalist.forecast), -finalist.mean_return

    @property
    def leader(self) -> Finalist | None:
        """The best knobs so far."""
        return min(self.finalists, key=self.standing, default=None)

    def _extended(self, point: np.ndarray | None, known: Episodes, count: int) -> Survey | None:
        """The `known` episodes and up to `count` new ones, or fewer if they clearly miss."""
        goal, most = self.goal, len(known) + count
        while size := min(len(known) // 4 + 8, most - len(known), self._left):
            violations = known.violations(goal.limit).sum()
            enough = violations >= self._each // 3  # To fill a panel.
            if enough and scipy.stats.binom.sf(violations - 1, len(known), goal.rate) < _CLEARLY:
                break
            if (more := self._play(point, self._new_ids(size))) is None:
                return None
            known = Episodes.joined([known, more])
        return Survey(known, goal)

    def _survey(self, point: np.ndarray | None) -> None:
        """Make `point` a finalist. One that could not take the lead gets half of the episodes."""
        if (shared := self._play(point, self._shared)) is None:
            return
        trails = False
        if (leader := self.leader) and self.standing(leader)[0] == 0:
            trails = shared.returns.mean() < leader.survey.episodes.returns[: len(shared)].mean()
        count = max(self._surveyed // (1 + trails) - len(shared), 0)
        if (survey := self._extended(point, shared, count)) is None:
            return
        # The first survey tells how the figures of the shared episodes relate to those of all.
        first, size = self.finalists[0].survey if self.finalists else survey, len(shared)
        earned = _usual_return(shared, survey.violated[:size])
        earned += _usual_return(first.episodes, first.violated)
        earned -= _usual_return(first.episodes[:size], first.violated[:size])
        scale = (first.episodes.roughness or 1.0) / (first.episodes[:size].roughness or 1.0)
        self.finalists.append(Finalist(point, survey, earned, scale * (shared.roughness or 0.0)))

    def _ranks(self, trials: Sequence[Trial]) -> np.ndarray:
        """Lower is better. One just outside the goal may rank well, as the best lie near."""
        returns = np.nan_to_num([one.forecast.mean_return for one in trials], nan=-np.inf)
        excess = [self.goal.excess(one.forecast) for one in trials]
        return scipy.stats.rankdata(-returns) + self._caution * scipy.stats.rankdata(excess)

    def _candidates(self, optimizer: CMA) -> np.ndarray:
        """The most promising of some draws, by a Gaussian process of the recent trials."""
        count, recent = self._population, self.trials[-_REMEMBERED:]
        drawn = np.array([optimizer.ask() for _ in range(_SCREENED * count)])
        if len(recent) < 2 * count:
            return drawn[:count]
        points, ranks = np.array([one.point for one in recent]), self._ranks(recent)
        known = _similarity(points, points) + 0.05 * np.eye(len(points))
        expected = _similarity(drawn, points) @ np.linalg.solve(known, ranks - ranks.mean())
        return drawn[np.argsort(expected)[:count]]

    def _generation(self, optimizer: CMA, panel: Panel, before: Episodes) -> list[Trial]:
        """Try a generation on the episodes of `before`, and move `optimizer` on."""
        number, trials = len(self.trials) // self._population, list[Trial]()
        for point in self._candidates(optimizer):
            if len(before) > _OVERSIZED * (self._each + _KEPT_HARD):
                return trials  # Episodes have grown so long that the panel costs too much.
            forecast = Forecast(math.nan, 1.0, math.nan, math.inf)
            if (after := self._play(point, before.ids.tolist())) is not None:
                for one in after.ids[after.violations(self.goal.limit)].tolist():
                    self._failures[one] = self._failures.get(one, 0) + 1
                forecast = panel.forecast(before, after)
            trials.append(Trial(number, point, len(before), forecast))
        ranks = self._ranks(trials)
        optimizer.tell([(one.point, rank) for one, rank in zip(trials, ranks, strict=True)])
        within = np.mean([self.goal.excess(one.forecast) == 0 for one in trials])
        self._caution = float(np.clip(self._caution * 1.3 ** np.sign(0.3 - within), 1, 8))
        return trials

    def _round(self, optimizer: CMA, base: Finalist) -> bool:
        """Go on from the survey of `base`, and survey the best. False says that steps ran out."""
        # Episodes that have often failed stay, so that the search cannot go back on them.
        ids = heapq.nlargest(_KEPT_HARD, self._failures, key=self._failures.__getitem__)
        earlier = self._play(base.point, ids) if ids else None
        panel = Panel(base.survey, base.forecast, earlier, self._each // 2, self.goal)
        self._failures = {one: _FADING * count for one, count in self._failures.items()}
        trials: list[Trial] = []
        for _ in range(_ROUND):
            before = panel.draw(max(self._each - len(panel.hard), 3), self._rng)
            if self._left >= self._population * len(before) + len(self._shared):
                trials += (new := self._generation(optimizer, panel, before))
                self.trials += new
        if trials:
            best = min(
                trials, key=lambda x: (self.goal.excess(x.forecast), -x.forecast.mean_return)
            )
            self._survey(best.point)
        return bool(trials)

    def _optimizer(self, point: np.ndarray | None, spread: float) -> CMA:
        mean = (self._start if point is None else point).copy()
        bounds, seed = np.tile([0.0, 1.0], (len(mean), 1)), int(self._rng.integers(2**31))
        return CMA(mean, spread, bounds, seed=seed, population_size=self._population)

    def _bisect(self) -> None:
        """Survey halfway from a leader within the goal to any knobs that earn more."""
        leader = self.leader
        bolder = [x for x in self.finalists if leader and x.mean_return > leader.mean_return]
        if leader and bolder and self.standing(leader)[0] == 0:
            ends = leader, min(bolder, key=self.standing)
            self._survey(np.mean([self._start if x.point is None else x.point for x in ends], 0))

    def run(self) -> None:
        """Search, until the steps are used up."""
        self._survey(None)
        if not self.finalists:
            return
        self.goal = self.goal.beside(self.finalists[0].survey.episodes.roughness)
        optimizer, reserve = self._optimizer(None, _FIRST_SPREAD), _CONFIRMING * self._budget
        while self._budget - self.steps > reserve and self._round(optimizer, self.finalists[-1]):
            pass
        self.climbing_steps = self.steps
        self._bisect()
        while self._left and (leader := self.leader):
            known = leader.survey.episodes
            # If nothing is within the goal, small steps from the nearest are the best hope.
            misses = self.standing(leader)[0] > 0
            if misses and self._round(self._optimizer(leader.point, _LAST_SPREAD), leader):
                continue
            if (survey := self._extended(leader.point, known, self._surveyed // 3 + 1)) is None:
                self.finalists.remove(leader)
            elif len(survey.episodes) == len(known):
                break
            else:
                leader.survey = survey
