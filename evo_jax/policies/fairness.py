"""Tests whether episodes can be independent draws from one distribution, as a bound assumes.

Independent episodes are exchangeable: which copy of the environment played one, and in which turn,
says nothing about it. Permutation tests of that need no model of the environment.
"""

import numpy as np
from scipy import stats

from evo_jax.envs.source import NO_VARIETY
from evo_jax.training.sampling import Sample

_LEVEL, _PERMUTATIONS = 1e-5, 20_000
_COPIES_DIFFER = (
    "The copies of the environment differ from each other by more than chance, so their episodes "
    "are no sample of one task. Draw whatever varies, such as a plant's parameters, in reset, and "
    "let nothing carry over from one episode to the next."
)
_TURNS_DIFFER = (
    "Episodes depend on how many came before them, as when reset ignores its seed and replays data "
    "in order. Make reset draw each episode at random, from the seed or key that it is given."
)


def groups_differ(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether `values` [n] differ between `groups` [n], by Kruskal and Wallis's statistic.

    Its chi-squared approximation fails where nearly all values are equal. So a difference counts
    only if none of 20,000 shuffles shows as large a one.
    """
    ranks = stats.rankdata(values)
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if not ranks.std() or len(sizes) < 2:
        return False
    scores = (ranks - ranks.mean()) / ranks.std(ddof=1)

    def statistic(scores: np.ndarray) -> float:
        return float(np.sum(np.bincount(groups, scores) ** 2 / sizes))

    if stats.chi2.sf(found := statistic(scores), len(sizes) - 1) > _LEVEL:
        return False
    rng = np.random.default_rng(0)
    shuffled = (statistic(rng.permutation(scores)) for _ in range(_PERMUTATIONS))
    return all(one < found * (1 - 1e-9) for one in shuffled)


def flaws(sample: Sample) -> list[str]:
    """Why one seed's episodes are no fair sample, if they are not."""
    if len(sample.returns) > 1 and len(np.unique(sample.fingerprints)) == 1:
        return [NO_VARIETY]
    measures = sample.fingerprints, sample.returns, sample.costs
    causes = {_TURNS_DIFFER: sample.turns, _COPIES_DIFFER: sample.copies}
    return [
        cause
        for cause, groups in causes.items()
        if any(groups_differ(values, groups) for values in measures)
    ]


def far_safer(violations: np.ndarray, than: np.ndarray) -> bool:
    """Whether one set of episodes violates at under a quarter of another's rate, beyond doubt."""
    if not len(than) or violations.mean() >= than.mean() / 4:
        return False
    table = [[part.sum(), np.sum(~part)] for part in (violations, than)]
    return bool(stats.fisher_exact(table, alternative="less").pvalue < _LEVEL)
