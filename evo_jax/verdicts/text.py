"""Verdicts and scores as text for a terminal."""

from collections.abc import Iterator
from typing import Any

from evo_jax.verdicts import claims

_MOST_GROUPS = 12
_OUTCOMES = {
    "met": "was MET",
    "likely": "is UNDECIDED: too few episodes were played to confirm it",
    "missed": "was MISSED",
    "invalid": "could not be judged: the verdict is INVALID",
}


def columns(rows: list[list[str]]) -> str:
    """`rows` of cells as a table with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def seed_table(result: dict[str, Any], with_bound: bool) -> str:
    """A row of figures for each seed, and one for all together."""
    entries = [(str(entry["seed"]), entry) for entry in result["seeds"]]
    entries += [("all", result)] * (len(entries) > 1)
    rows = [["seed", "episodes", "return", "cost", "violations", "95% upper bound"]]
    for name, entry in entries:
        bound = claims.percent(entry.get("violation_upper_bound"))
        rows.append([name, *claims.figure_cells(entry), bound])
    return columns(rows if with_bound else [row[:-1] for row in rows])


def _quantiles(quantiles: dict[str, float]) -> str:
    return ", ".join(
        f"{100 * float(level):g}%: {claims.amount(cost, 1)}" for level, cost in quantiles.items()
    )


def _blow_ups(count: int) -> str:
    return f"{count:,} episodes blew up, with a value that was not finite. Each is a violation."


def _episode_details(result: dict[str, Any]) -> Iterator[str]:
    """How the episodes ended, their low returns, and each named cost."""
    if "terminated_rate" in result:
        ended, returns = result["terminated_rate"], result["return_quantiles"]
        median, low, lowest = (claims.amount(returns[level]) for level in ("0.5", "0.05", "0.01"))
        yield (
            f"{ended:.1%} of the episodes terminated, and {1 - ended:.1%} timed out. The median "
            f"return is {median}; 5% earn under {low}, and 1% under {lowest}."
        )
    if rows := claims.constraint_rows(result):
        yield "Above, the cost is the largest share of a limit that an episode used. By name:"
        yield columns(rows)
    if rows := claims.bound_rows(result):
        yield columns(rows)
    yield from claims.causes(result)
    yield from claims.watched(result)
    if rows := claims.group_rows(result, _MOST_GROUPS):
        yield columns(rows)


def describe_evaluation(result: dict[str, Any]) -> str:
    """What `eval` prints."""
    if "verdict" in result:
        return describe_verdict(result["verdict"])
    acting = "deterministic" if result["deterministic"] else "sampling"
    lines = [
        f"Fresh episodes of {claims.with_arguments(result['environment'])} on "
        f"{result['backend']}, {acting}, {claims.limits(result)}:",
        seed_table(result, with_bound=True),
        *claims.excess(result),
        *_episode_details(result),
        *claims.roughness(result),
        f"Cost quantiles: {_quantiles(result['cost_quantiles'])}",
    ]
    if tail := result["gpd_extrapolation"]:
        rate = claims.percent(tail["violation_rate"])
        lines.append(
            f"GPD extrapolation, not a measurement: violations {rate}; "
            f"cost quantiles {_quantiles(tail['cost_quantiles'])}"
        )
    else:
        lines.append("GPD extrapolation: none. It needs ten costs above the mean, and no blow-up.")
    if diverged := result["diverged_episodes"]:
        lines.append(_blow_ups(diverged))
    lines += [f"Warning: the bound does not hold. {flaw}" for flaw in result["flaws"]]
    lines += [f"Warning: {warning}" for warning in result["warnings"]]
    return "\n".join(lines)


def _seed_notes(entry: dict[str, Any], verdict: dict[str, Any]) -> Iterator[str]:
    seed = f"Seed {entry['seed']}" if claims.has_two_ways(verdict) else "The controller"
    if needed := entry.get("episodes_needed"):
        yield (
            f"{seed} could be confirmed at this rate, nine times in ten, within {needed:,} "
            f"episodes. Go on with --max_episodes={needed} (in `verify`, `tune` or `train`, "
            "with --resume)."
            if verdict["test"] == "sequential"
            else f"{seed} would need a new test, with --max_episodes={needed}."
        )


def describe_verdict(verdict: dict[str, Any]) -> str:
    """A verdict as text: its outcome, its figures, and all that qualifies it."""
    seeds, ways = verdict["seeds"], {"sampling": verdict, "mean action": verdict["mean_action"]}
    met = sum(entry["outcome"] == "met" for entry in seeds)
    among = f" ({met} of {len(seeds)} seeds confirmed)" if len(seeds) > 1 else ""
    where = f" of {claims.with_arguments(verdict['environment'])}" if verdict["claim"] else ""
    lines = [
        f"The violation target of {100 * verdict['target']:g}% {_OUTCOMES[verdict['outcome']]}"
        f"{among}.",
        *(f"Warning: {sentence}" for sentence in claims.silent_costs(verdict)),
        f"On fresh episodes{where}, with the {claims.limits(verdict)}:",
        columns(claims.verdict_rows(verdict)),
        *claims.excess(claims.worse_way(verdict)),
        *_episode_details(verdict["mean_action"] or verdict),
        *claims.comparison(verdict),
        *claims.roughness(verdict),
        *verdict["flaws"],
        *(f"Warning: {warning}" for warning in verdict["warnings"]),
    ]
    for way, result in ways.items():
        if not result:
            lines.append(
                "This verdict is from an earlier evo-jax, which did not judge the mean action or "
                "count blow-ups. To judge again, delete summary.json and --resume."
            )
        elif result["diverged_episodes"] and not claims.has_two_ways(verdict):
            lines += [_blow_ups(result["diverged_episodes"])] * (result is verdict)
        elif result["diverged_episodes"]:
            lines.append(f"{way.capitalize()}: {_blow_ups(result['diverged_episodes'])}")
    lines += [note for entry in seeds for note in _seed_notes(entry, verdict)]
    lines += claims.idleness(verdict)
    if verdict["approximate"]:
        lines.append(
            "This verdict is for a simulator that only approximates the task's physics. Confirm it "
            "with `eval` or `calibrate`, and --backend=mujoco."
        )
    return "\n".join(lines)
