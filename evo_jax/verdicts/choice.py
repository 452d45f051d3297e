"""Chooses a position on a policy's dial, from episodes that claim nothing.

The choice may be as adaptive as it likes, because the verdict plays separate episodes.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Plays so many episodes with each seed at its position [seeds]. Returns their returns, whether they
# violated, and their roughness as a share of the most that is allowed, all [seeds, episodes].
Play = Callable[[np.ndarray, int], tuple[np.ndarray, ...]]

# A network trained on [-1, 1] usually goes on getting bolder or more careful beyond that.
_CANDIDATES = np.round(np.linspace(-3, 3, 301), 2)
_SURVEY, _REFINEMENTS = np.array([-3, -2, -1.2, -0.6, 0, 0.6, 1.2, 2, 3]), 7
_SURVEY_SHARE, _REFINEMENT_SHARE, _FEWEST_EPISODES = 1 / 24, 1 / 12, 10
# How far, and over what distance, a curve may leave a straight line. Some dials have a cliff.
_BENDS = tuple(itertools.product((0.6, 1.5, 3.0), (0.25, 0.6, 1.5)))
_CAUTION = 1.4  # In standard deviations of a log rate's estimate.
_AS_GOOD = 0.15  # Log rates this near to the lowest count as the lowest.
_CLOSE, _MANY = 0.065, 20
_IDLE_SHARE = 0.1
_PRIOR_VIOLATIONS, _ROUNDS = 1.0, 4  # So many violations are assumed, spread over all episodes.


class Trials(NamedTuple):
    """One seed's episodes at one position."""

    returns: np.ndarray
    violations: np.ndarray
    roughness: np.ndarray


def _smoothed(x: np.ndarray, y: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian process's mean and standard deviation at each candidate, given noisy `y` at `x`.

    Its prior is any straight line, plus the Matérn-3/2 bend that makes the data likeliest.
    """

    def covariance(a: np.ndarray, b: np.ndarray, size: Any, length: Any) -> np.ndarray:
        distance = np.sqrt(3) * np.abs(a - b) / length
        return 25 * (1 + a * b) + size**2 * (1 + distance) * np.exp(-distance)

    centred = y - y.mean()
    of_data = covariance(x[:, None], x, *np.array(_BENDS).T[..., None, None]) + np.diag(variance)
    inverses = np.linalg.inv(of_data)
    likeliest = np.argmin(np.linalg.slogdet(of_data)[1] + inverses @ centred @ centred)
    bend = _BENDS[likeliest]
    between = covariance(_CANDIDATES[:, None], x, *bend)
    weights = between @ inverses[likeliest]
    left = covariance(_CANDIDATES, _CANDIDATES, *bend) - np.sum(weights * between, axis=1)
    return y.mean() + weights @ centred, np.sqrt(np.maximum(left, 0))


class Curve(NamedTuple):
    """Smooth estimates along the dial, each [positions]."""

    positions: np.ndarray
    log_rate: np.ndarray
    doubt: np.ndarray  # The standard deviation of `log_rate`.
    returns: np.ndarray


def curve(
    x: np.ndarray,
    episodes: np.ndarray,
    violations: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
) -> Curve:
    """The dial, from the positions `x` that were tried. `errors` are the variances of `means`."""
    # Counts are Poisson. Each round fits their logarithms, linearised at the round before, so that
    # several positions without a violation add up to more evidence than one.
    counts, unit = violations + _PRIOR_VIOLATIONS * episodes / episodes.sum(), means.std() or 1.0
    fitted = np.log((violations + 0.5) / (episodes + 1))
    for _ in range(_ROUNDS):
        expected = episodes * np.exp(fitted)
        seen = fitted + np.minimum(counts / expected - 1, 3.0)
        log_rate, doubt = _smoothed(x, seen, 1 / expected + 1e-3)
        fitted = np.clip(np.interp(x, _CANDIDATES, log_rate), -30, 0)
    returns = unit * _smoothed(x, means / unit, errors / unit**2 + 1e-4)[0]
    return Curve(_CANDIDATES, log_rate, doubt, returns)


def best_position(
    tried: dict[float, Trials], aim: float, target: float, resting: float | None, caution: float
) -> float:
    """The position of highest return among those that seem to violate at most at the rate `aim`.

    If there is none, it is the best of those with the lowest rate. Positions that are too rough are
    skipped. `resting` is the return of doing nothing, if that is safe: a position that earns little
    more is chosen only if the others clearly miss the `target`. A rate is taken to be `caution`
    standard deviations above its estimate.
    """
    x = np.array(list(tried))
    episodes = np.array([len(one.returns) for one in tried.values()])
    violations = np.array([one.violations.sum() for one in tried.values()])
    means = np.array([one.returns.mean(dtype=float) for one in tried.values()])
    errors = np.array([one.returns.var(dtype=float) for one in tried.values()]) / episodes
    _, log_rate, doubt, returns = curve(x, episodes, violations, means, errors)
    # A smooth curve blurs a cliff, so it yields to many violations that were counted close by.
    is_close = np.abs(_CANDIDATES[:, None] - x) <= _CLOSE
    counted, among = is_close @ violations, np.maximum(is_close @ episodes, 1)
    counted = np.where(counted >= _MANY, counted + caution * np.sqrt(counted), 1e-30)
    cautious = np.maximum(log_rate + caution * doubt, np.log(counted / among))
    order = np.argsort(x)
    if caution >= _CAUTION:  # Nor is an untried position beside a clear miss settled for.
        misses = np.where((violations >= _MANY) & (violations > 2 * target * episodes), 1.0, 0.0)
        is_beside = np.interp(_CANDIDATES, x[order], misses[order]) > 1e-9
        cautious[is_beside] = np.maximum(cautious[is_beside], np.log(2 * target))
    roughness = np.array([one.roughness.mean() for one in tried.values()])
    if (smooth := np.interp(_CANDIDATES, x[order], roughness[order]) <= 1).any():
        cautious[~smooth] = np.inf
    if resting is not None and means.max() > resting:
        # A policy can stop moving all at once, so only positions between working ones count.
        working = means - resting >= _IDLE_SHARE * (means.max() - resting)
        works = (np.interp(_CANDIDATES, x[order], working[order]) == 1) & np.isfinite(cautious)
        # The working positions get a curve of their own, since one across such a cliff blurs it.
        own = curve(*(part[working] for part in (x, episodes, violations, means, errors)))
        may_meet = (own.log_rate - _CAUTION * own.doubt)[works] <= np.log(target)
        rest_is_safe = (violations <= target * episodes)[~working].any()
        if works.any() and (may_meet.any() or not rest_is_safe):
            cautious[~works] = np.inf
        elif caution < _CAUTION and (beyond := x[x > x[working].max()]).size:
            # A safe position that still works may lie on the cliff.
            return round(float(x[working].max() + beyond.min()) / 2, 2)
    lowest = cautious.min()
    # Near the aim every bit of safety helps the verdict. Far above it, that would only cost return.
    allowed = max(np.log(aim), lowest + _AS_GOOD * (lowest > np.log(2 * aim)))
    return float(_CANDIDATES[np.argmax(np.where(cautious <= allowed, returns, -np.inf))])


def _count(share: float, episodes: int) -> int:
    return max(round(share * episodes), _FEWEST_EPISODES)


def total(episodes: int) -> int:
    """How many episodes `choose` plays for each seed, when it is asked for about `episodes`."""
    survey, refinement = (_count(share, episodes) for share in (_SURVEY_SHARE, _REFINEMENT_SHARE))
    return len(_SURVEY) * survey + _REFINEMENTS * refinement


def choose(
    play: Play, aim: float, target: float, episodes: int, resting: list[float | None]
) -> tuple[np.ndarray, list[dict[float, Trials]]]:
    """Survey the dial, and then try the best position so far, again and again.

    Args:
        play: plays fresh episodes, which are new on each call.
        aim: the highest violation rate to settle for.
        target: the rate that the verdict will test.
        episodes: about how many to play in all, for each seed.
        resting: each seed's return for doing nothing, where that is safe.

    Returns:
        The chosen positions [seeds], and each seed's episodes by position.
    """
    tried: list[dict[float, Trials]] = [{} for _ in resting]

    def trial(positions: np.ndarray, share: float) -> None:
        played = play(positions, _count(share, episodes))
        for seen, position, *new in zip(tried, positions.tolist(), *played, strict=True):
            old = seen.get(position, [part[:0] for part in new])
            seen[position] = Trials._make(map(np.concatenate, zip(old, new, strict=True)))

    def best(caution: float) -> np.ndarray:
        seeds = zip(tried, resting, strict=True)
        return np.array([best_position(seen, aim, target, rest, caution) for seen, rest in seeds])

    for position in _SURVEY:
        trial(np.full(len(resting), position), _SURVEY_SHARE)
    # The first refinements try where the aim may lie, and the last ones what would be chosen.
    for caution in np.linspace(0, _CAUTION, _REFINEMENTS):
        trial(best(caution), _REFINEMENT_SHARE)
    return best(_CAUTION), tried
