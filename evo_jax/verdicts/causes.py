"""Which plants fail: the values in `info` that are fixed in an episode, and predict a violation."""

from typing import Any

import numpy as np
import scipy

from evo_jax.envs.rules import Rules
from evo_jax.episodes.table import Episodes

_EDGES = 20  # A range of numbers starts and ends at one of so many quantiles.
_CLEAR = 7.0  # Chance gives one key a larger log-likelihood ratio about once in a hundred.


def fixed_values(episodes: Episodes, rules: Rules) -> dict[str, np.ndarray]:
    """Each episode's value, for every key that was fixed within each of them."""
    numbers = zip(rules.constants.numbers, episodes.constants.T, strict=True)
    labels = zip(rules.constants.labels, episodes.labels.T, strict=True)
    fixed = {key: values for key, values in numbers if np.isfinite(values).all()}
    return fixed | {key: values for key, values in labels if (values != "").all()}


def _log_likelihood(violations: Any, episodes: Any) -> Any:
    rate = violations / np.maximum(episodes, 1)
    return scipy.special.xlogy(violations, rate) + scipy.special.xlogy(
        episodes - violations, 1 - rate
    )


def _gathering(values: np.ndarray, violated: np.ndarray) -> dict[str, Any]:
    """The range of `values` whose own violation rate explains the episodes best."""
    order, count, total = np.argsort(values, kind="stable"), len(values), violated.sum()
    values, so_far = values[order], np.append(0, np.cumsum(violated[order]))
    if values.dtype.kind == "U":  # Texts have no order, so a range holds only one.
        firsts = np.unique(values, return_index=True)[1]
        ends = np.append(firsts[1:], count)
    else:
        cuts = np.append(
            np.searchsorted(values, values[np.arange(_EDGES) * count // _EDGES]), count
        )
        firsts, ends = (np.unique(cuts)[index] for index in np.triu_indices(len(set(cuts)), 1))
    inside, episodes = so_far[ends] - so_far[firsts], ends - firsts
    gain = _log_likelihood(inside, episodes) + _log_likelihood(total - inside, count - episodes)
    gain = (gain - _log_likelihood(total, count)) * (inside * count > total * episodes)
    best = gain.argmax()
    return {
        "low": values[firsts[best]].item(),
        "high": values[ends[best] - 1].item(),
        "episodes": int(episodes[best]),
        "violation_rate": float(inside[best] / episodes[best]),
        "rate_elsewhere": float((total - inside[best]) / max(count - episodes[best], 1)),
        "log_likelihood_ratio": float(gain[best]),
        "clear": bool(gain[best] > _CLEAR),
    }


def causes(episodes: Episodes, rules: Rules, limit: float) -> list[dict[str, Any]]:
    """The fixed keys that differ between episodes, best first, if some episodes violate."""
    violated = episodes.violations(limit)
    if violated.all() or not violated.any():
        return []
    found = [
        {"key": key} | _gathering(values, violated)
        for key, values in fixed_values(episodes, rules).items()
        if (values != values[0]).any()
    ]
    return sorted(found, key=lambda cause: -cause["log_likelihood_ratio"])
