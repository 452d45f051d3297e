"""What a set of episodes shows, apart from any outcome."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.rules import Rules
from evo_jax.envs.user.trials import MOST_GROUPS
from evo_jax.episodes.table import Episodes
from evo_jax.verdicts.causes import causes
from evo_jax.verdicts.statistics import extrapolation, half_width, lasting_interval
from evo_jax.violations import shares_used, violates

_COST_QUANTILES, _RETURN_QUANTILES = (0.5, 0.9, 0.95, 0.99), (0.01, 0.05, 0.5)
_BINS, _FEW_VALUES = 5, 10

Json = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Figures:
    """The figures of some episodes. docs/runs.md and docs/verify.md describe their JSON."""

    mean_return: float  # "return" in the JSON.
    cost: float
    violation_rate: float
    violation_upper_bound: float | None
    episodes: int
    violations: int
    diverged_episodes: int
    unfinished_episodes: int
    return_half_width: float | None
    cost_half_width: float | None
    cost_quantiles: dict[str, float]
    gpd_extrapolation: Json | None
    terminated_rate: float
    return_quantiles: dict[str, float]
    excess: Json | None
    roughness: float | None
    causes: list[Json]
    constraints: dict[str, Json]
    bounds: dict[str, Json]
    groups: dict[str, Json]
    watched: dict[str, Json]

    def to_json(self) -> Json:
        """The figures by their public names. The last four appear only where they apply."""
        fields = dataclasses.asdict(self)
        unused = [
            name for name in ("constraints", "bounds", "groups", "watched") if not fields[name]
        ]
        return {"return": fields.pop("mean_return")} | {
            name: value for name, value in fields.items() if name not in unused
        }


def _quantiles(values: np.ndarray, levels: tuple[float, ...]) -> dict[str, float]:
    found = np.quantile(values, levels).tolist()
    return {f"{level:g}": value for level, value in zip(levels, found, strict=True)}


def _excess(costs: np.ndarray, limit: float) -> Json | None:
    """How far over `limit` the costs that violate it are."""
    over = costs[violates(costs, limit)] - limit
    if not over.size:
        return None
    return {"mean": float(over.mean()), "median": float(np.median(over)), "max": float(over.max())}


def _constraints(episodes: Episodes, rules: Rules) -> dict[str, Json]:
    """Each named cost's figures. Each broken limit `binds`, or else the nearest one does."""
    if not rules.names:
        return {}
    shares = shares_used(np, episodes.totals, rules.limits)
    rates, nearest = violates(shares, 1.0).mean(axis=0), np.quantile(shares, 0.99, axis=0)
    binding = max(range(len(rules.names)), key=lambda index: (rates[index], nearest[index]))
    return {
        name: {
            "limit": limit,
            "cost": float(episodes.totals[:, index].mean()),
            "violation_rate": float(rates[index]),
            "binds": bool(rates[index] > 0 or (index == binding and nearest[index] > 0.5)),
            "excess": _excess(episodes.totals[:, index], limit),
        }
        for index, (name, limit) in enumerate(zip(rules.names, rules.limits, strict=True))
    }


def _bounds(episodes: Episodes, rules: Rules) -> dict[str, Json]:
    """Each bound's figures. Its `margin` is how far inside it the worst step stayed."""
    found = {}
    for key, low, high in rules.bounds.ends:
        seen = _watched(episodes, rules.followed.index(key))
        least, most = seen["min"], seen["max"]
        gaps: Any = ((least, low), (high, most))
        margin = min((a - b for a, b in gaps if None not in (a, b)), default=None)
        rate = float(np.mean(episodes.totals[:, rules.names.index(key)] > 0))
        found[key] = {
            "low": low,
            "high": high,
            "violation_rate": rate,
            "min": least,
            "max": most,
            "margin": margin if rate or margin is None else max(margin, 0.0),  # As float32 has it.
        }
    return found


def _binned(groups: np.ndarray) -> np.ndarray:
    """`groups`, or if they are real numbers that seldom repeat, the range that each lies in."""
    distinct = np.unique(groups)
    if len(distinct) <= min(max(len(groups) / 2, _FEW_VALUES), MOST_GROUPS):
        return groups
    try:
        values = groups.astype(float)
    except ValueError:
        return groups
    if np.char.isdigit(np.char.lstrip(distinct, "-")).all() or not np.isfinite(values).all():
        return groups
    edges = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)))
    digits = next(n for n in range(3, 18) if len({f"{x:.{n}g}" for x in edges}) == len(edges))
    names = [f"{a:.{digits}g} to {b:.{digits}g}" for a, b in itertools.pairwise(edges)]
    return np.array(names)[np.searchsorted(edges[1:-1], values, side="right")]


def _groups(episodes: Episodes, limit: float, width: int) -> dict[str, Json]:
    order = np.argsort(values := _binned(episodes.groups), kind="stable")
    names, firsts = np.unique(values[order], return_index=True)
    if len(names) > MOST_GROUPS:
        return {}
    violated, groups = episodes.violations(limit), {}
    for name, rows in zip(names.tolist(), np.split(order, firsts[1:]), strict=True):
        violations, batches = int(violated[rows].sum()), len(np.unique(rows // width))
        groups[name] = {
            "episodes": len(rows),
            "return": float(episodes.returns[rows].mean()),
            "cost": float(episodes.costs[rows].mean()),
            "violations": violations,
            "violation_rate": violations / len(rows),
            "violation_interval": lasting_interval(
                round(violations * batches / len(rows)), batches
            ),
        }
    return groups


def _watched(episodes: Episodes, index: int) -> Json:
    """The extremes of one key of `info` over all steps, and quantiles of each episode's own."""
    seen = episodes[np.isfinite(episodes.watched[:, index]).all(axis=1)]
    if not len(seen):
        return dict.fromkeys(("min", "mean", "max"))
    least, mean, most = seen.watched[:, index].T
    return {
        "min": float(least.min()),
        "mean": float(np.average(mean, weights=seen.lengths)),
        "max": float(most.max()),
        "episode_of_min": int(seen.ids[least.argmin()]),
        "episode_of_max": int(seen.ids[most.argmax()]),
        "min_quantiles": _quantiles(least, _RETURN_QUANTILES),
        "max_quantiles": _quantiles(most, _COST_QUANTILES),
    }


def figures_of(
    episodes: Episodes, rules: Rules, limit: float, bound: Callable[[np.ndarray], float | None]
) -> Figures:
    """The figures of `episodes`. `bound` maps which of them violate to a bound on the rate."""
    violated, costs = episodes.violations(limit), episodes.costs
    violations = int(violated.sum())
    return Figures(
        mean_return=float(episodes.returns.mean()),
        cost=float(costs.mean()),
        violation_rate=violations / len(episodes),
        violation_upper_bound=bound(violated),
        episodes=len(episodes),
        violations=violations,
        diverged_episodes=int(episodes.diverged.sum()),
        unfinished_episodes=int(episodes.unfinished.sum()),
        return_half_width=half_width(episodes.returns, rules.width),
        cost_half_width=half_width(costs, rules.width),
        cost_quantiles=_quantiles(costs, _COST_QUANTILES),
        # A diverged episode's true cost is unknown, so a fitted tail would understate the risk.
        gpd_extrapolation=None if episodes.diverged.any() else extrapolation(costs, limit),
        terminated_rate=float(episodes.terminated.mean()),
        return_quantiles=_quantiles(episodes.returns, _RETURN_QUANTILES),
        excess=_excess(costs, limit),
        roughness=episodes.roughness,
        causes=causes(episodes, rules, limit),
        constraints=_constraints(episodes, rules),
        bounds=_bounds(episodes, rules),
        groups=_groups(episodes, limit, rules.width) if rules.by else {},
        watched={key: _watched(episodes, index) for index, key in enumerate(rules.watch)},
    )
