"""The test behind every verdict, which may stop after any episode and go on at any time.

After k violations in n episodes, the evidence against a true rate p is the likelihood of the
episodes at the rates under p, on average, over their likelihood at p:

    M(k, n, p) = ∫₀¹ (u p)ᵏ (1 - u p)ⁿ⁻ᵏ du / (pᵏ (1 - p)ⁿ⁻ᵏ).

If the true rate is p or more, M is a nonnegative supermartingale that starts at 1. By Ville's
inequality it then ever reaches 20 with a chance of at most 1 in 20. So `met` is
M(k, n, target) ≥ 20, and the upper bound is the least p at which M ≥ 20. Neither depends on the
budget, which can therefore be raised any number of times.

A vector environment's copies may share their luck, so only its batches are independent. With xᵢ the
share of batch i that violates, the integrand becomes ∏ᵢ (u xᵢ + (1 - xᵢ) (1 - u p) / (1 - p)).
That is the same for batches of one. Each factor is linear in xᵢ, so the guarantee still holds.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from evo_jax.episodes.table import Episodes
from evo_jax.verdicts.statistics import ERROR, batch_means, upper_bound
from evo_jax.violations import violates

_POWER = 0.9
# The test gives up once the target would give so many violations with this chance at most. It
# looks after every violation, so over a whole test that happens more often.
_HOPELESS = 1e-3
_FEWEST_FOR_MISSED = 100  # Episodes, so that the figures say something. Fewer if `met` takes fewer.
USUAL_VIOLATIONS = 100  # The default budget is this many divided by the target.
_USUAL_BATCHES = 20  # The same in batches, whose shares vary less.
# The points and weights by which the integral over u is taken. Any mixture keeps the guarantee.
_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(64))
_MOST_VIOLATIONS, _MOST_EPISODES = 10**6, 10**9


def log_evidence(violations: Any, episodes: Any, rate: Any) -> np.ndarray:
    """log M(k, n, p), by the incomplete beta function."""
    a, b = violations + 1, episodes - violations + 1
    with np.errstate(divide="ignore"):
        mixture = np.log(scipy.special.betainc(a, b, rate)) + scipy.special.betaln(a, b)
    return mixture - a * np.log(rate) - (b - 1) * np.log1p(-rate)


def _log_factors(shares: np.ndarray, rate: float) -> np.ndarray:
    """The logarithm of the factor of each of the batches' `shares`, at each u, [batches, nodes]."""
    u, shares = _NODES + 0.5, shares[:, None]
    return np.log(u * shares + (1 - shares) * (1 - u * rate) / (1 - rate))


def batch_bound(shares: np.ndarray, error: float = ERROR) -> float:
    """`sequential_bound`, from the share of each batch that violated."""
    values, counts = np.unique(shares, return_counts=True)

    def surplus(rate: float) -> float:
        return scipy.special.logsumexp(counts @ _log_factors(values, rate), b=_WEIGHTS) + math.log(
            error
        )

    if not len(shares) or surplus(highest := 1 - 1e-12) < 0:
        return 1.0
    return scipy.optimize.brentq(surplus, 0.0, highest, xtol=1e-15)


def episodes_to_confirm(violations: Any, target: float, error: float = ERROR) -> np.ndarray:
    """The fewest episodes in which so many `violations` give `met`, found by bisection."""
    too_few = violations = np.asarray(violations, np.int64)
    enough = np.ceil((violations + 10 * np.sqrt(violations) + 30) / target).astype(np.int64)
    while (enough - too_few > 1).any():
        middle = (too_few + enough) // 2
        is_met = log_evidence(violations, middle, target) >= -math.log(error)
        too_few, enough = np.where(is_met, too_few, middle), np.where(is_met, middle, enough)
    return enough


@functools.lru_cache(maxsize=64)
def _boundary(target: float, counts: int, error: float) -> np.ndarray:
    return episodes_to_confirm(np.arange(counts), target, error)


def sequential_bound(violations: int, episodes: int, error: float = ERROR) -> float:
    """The 95% upper bound on a violation rate, which holds wherever the test has stopped."""

    def surplus(rate: float) -> float:
        return float(log_evidence(violations, episodes, rate)) + math.log(error)

    if violations == episodes or surplus(highest := 1 - 1e-12) < 0:
        return 1.0
    return scipy.optimize.brentq(surplus, (violations + 0.5) / (episodes + 1), highest, xtol=1e-15)


def _confirmable(violations: Any, episodes: Any) -> np.ndarray:
    """The true rate that gives at most so many `violations` in `episodes`, nine times in ten."""
    return scipy.stats.beta.ppf(1 - _POWER, violations + 1, episodes - violations)


def confirmable_rate(target: float, budget: int) -> float:
    """A true rate that the test confirms as within `target` at least nine times in ten."""
    needed = episodes_to_confirm(np.arange(int(budget * target) + 1), target)
    if (most := np.searchsorted(needed, budget, side="right") - 1) < 0:
        return target / 2  # So few episodes confirm nothing.
    return float(_confirmable(most, needed[most]))


def episodes_needed(rate: float, target: float) -> int | None:
    """A budget that confirms `target` nine times in ten, if the true rate is `rate`."""
    violations = np.unique(np.geomspace(1, _MOST_VIOLATIONS, 400).astype(int)) - 1
    budgets = episodes_to_confirm(violations, target)
    enough = budgets[_confirmable(violations, budgets) >= rate]
    return int(enough[0]) if enough.size else None


@dataclasses.dataclass(frozen=True)
class Plan:
    """How many episodes are played, and what their count of violations shows.

    Attributes:
        target: the share of episodes that may violate, or None for figures without an outcome.
        budget: the most episodes.
        sequential: whether to stop once the answer is clear. Otherwise all of the budget is played,
            and Clopper and Pearson's bound spends the whole 5% on that one count.
        first_look: a sequential test plays this many before it may stop.
        error: the highest chance of a wrong `met`.
        width: the episodes of a batch. With more than one, even a fixed test has the bound of a
            sequential one.
    """

    target: float | None
    budget: int
    sequential: bool = False
    first_look: int = 1
    error: float = ERROR
    width: int = 1

    @classmethod
    def of(
        cls, target: float, episodes: int | None, max_episodes: int | None, width: int = 1
    ) -> "Plan":
        """A test of exactly `episodes`, or else a sequential one with a budget."""
        if episodes:
            return cls(target, episodes, width=width)
        usual = math.ceil(max(USUAL_VIOLATIONS / width, _USUAL_BATCHES) / target) * width
        return cls(target, max_episodes or min(usual, _MOST_EPISODES), sequential=True, width=width)

    @property
    def fewest(self) -> int:
        """The fewest episodes that can give `met`."""
        assert self.target is not None
        if self.sequential or self.width > 1:
            return int(episodes_to_confirm(0, self.target, self.error)) * self.width
        return math.ceil(math.log(ERROR) / math.log1p(-self.target))

    def shortfall(self) -> str | None:
        """A warning, if the budget is too small for `met` whatever the episodes show."""
        if self.target is None or self.budget >= self.fewest:
            return None
        flag = "max_episodes" if self.sequential else "episodes"
        usual, batches = self.needed(self.target / 4), f" in batches of {self.width}"
        return (
            f"{self.budget:,} episodes{batches * (self.width > 1)} cannot confirm a target of "
            f"{100 * self.target:g}%, even if none violates. That takes --{flag}={self.fewest}, "
            f"and {usual} confirm a true rate of a quarter of the target."
        )

    def needed(self, rate: float) -> int | None:
        """As `episodes_needed`. It allows for batches that share all of their luck."""
        assert self.target is not None
        batches = episodes_needed(rate, self.target)
        return batches and batches * self.width

    def bound(self, violated: np.ndarray) -> float:
        """The 95% upper bound on the violation rate, from which episodes `violated`, in order."""
        if self.width > 1:
            return batch_bound(batch_means(violated, self.width), self.error)
        bound = sequential_bound if self.sequential else upper_bound
        return bound(int(violated.sum()), len(violated), self.error)

    def outcome(self, violated: np.ndarray) -> str:
        """`met` if the bound is within the target, `likely` if only the rate is, else `missed`."""
        assert self.target is not None
        if self.bound(violated) <= self.target:
            return "met"
        return "likely" if violated.mean() <= self.target else "missed"


def is_clearly_over(violations: Any, episodes: Any, plan: Plan, chance: float) -> Any:
    """Whether the plan's target would give so many `violations` with less than this `chance`.

    A batch counts as one episode, as it would if all of its copies shared their luck.
    """
    return (
        scipy.stats.binom.sf(violations // plan.width - 1, -(-episodes // plan.width), plan.target)
        < chance
    )


class Test:
    """Follows the episodes of one `plan` in the order of their ids, and says when to stop."""

    __test__ = False  # It is no test of pytest's.

    def __init__(self, plan: Plan, limit: float) -> None:
        self._plan, self._limit = plan, limit
        self._episodes = self._violations = 0
        self._counted = self._cut_short = 0  # The violations by cost, and the other early ends.
        self._reached = False  # Whether an episode has reached its declared time limit.
        # Of whole batches: their violations, and the logarithm of the integrand at each u.
        self._in_batches, self._log_products = 0, np.zeros(len(_NODES))

    def _decided_by_batches(self, episodes: np.ndarray, violations: np.ndarray) -> np.ndarray:
        """Whether the test may stop after each of these counts. It looks at the ends of batches."""
        plan, decided = self._plan, episodes % self._plan.width == 0
        if decided.any() and plan.target:
            batches, counts = episodes[decided] // plan.width, violations[decided]
            shares = np.minimum(np.diff(counts, prepend=self._in_batches) / plan.width, 1)
            products = self._log_products + _log_factors(shares, plan.target).cumsum(axis=0)
            self._in_batches, self._log_products = counts[-1], products[-1]
            is_met = scipy.special.logsumexp(products, axis=1, b=_WEIGHTS) >= -math.log(plan.error)
            is_hopeless = is_clearly_over(counts, batches * plan.width, plan, _HOPELESS)
            decided[decided] = is_met | is_hopeless & (batches * plan.width >= _FEWEST_FOR_MISSED)
        return decided

    def enough(self, block: Episodes) -> int | None:
        """How many of the next episodes it takes to decide, or None if all of them do not."""
        target, over = self._plan.target, violates(block.costs, self._limit, block.diverged)
        if not self._plan.sequential or target is None:
            return None
        episodes = self._episodes + np.arange(1, len(block) + 1)
        # As in `Episodes.violations`, of all the episodes up to each.
        counted = self._counted + np.cumsum(over)
        cut_short = self._cut_short + np.cumsum((block.steps_left > 0) & ~over)
        reached = self._reached | np.logical_or.accumulate(block.steps_left == 0)
        self._counted, self._cut_short, self._reached = counted[-1], cut_short[-1], reached[-1]
        violations = counted + reached * cut_short
        violated = np.diff(violations, prepend=self._violations) > 0
        self._episodes, self._violations = int(episodes[-1]), int(violations[-1])
        if self._plan.width > 1:
            decided = self._decided_by_batches(episodes, violations)
            return int(np.argmax(decided)) + 1 if decided.any() else None
        boundary = _boundary(target, 1 << self._violations.bit_length(), self._plan.error)
        decided = episodes >= boundary[violations]
        decided &= episodes >= self._plan.first_look
        fewest = max(min(boundary[0], _FEWEST_FOR_MISSED), self._plan.first_look)
        looks = (violated & (episodes > fewest)) | (episodes == fewest)
        decided[looks] |= is_clearly_over(violations[looks], episodes[looks], self._plan, _HOPELESS)
        return int(np.argmax(decided)) + 1 if decided.any() else None
