"""Results as text for a terminal."""

from collections.abc import Iterator
from typing import Any

_OUTCOMES = {
    "met": "was MET",
    "likely": "was met by the measured rate, but is NOT CONFIRMED by its bound",
    "missed": "was MISSED",
    "invalid": "could not be judged: the verdict is INVALID",
}


def columns(rows: list[list[str]]) -> str:
    """`rows` of cells as a table with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _table(result: dict[str, Any], fields: dict[str, tuple[str, str]]) -> str:
    entries = [(str(entry["seed"]), entry) for entry in result["seeds"]]
    entries += [("all", result)] * (len(entries) > 1)
    rows = [
        [name, *(_cell(entry[k], form) for k, form in fields.values())] for name, entry in entries
    ]
    return columns([["seed", *fields], *rows])


_FIELDS = {
    "episodes": ("episodes", "d"),
    "return": ("return", ".2f"),
    "cost": ("cost", ".2f"),
    "violations": ("violation_rate", ".2%"),
}
_BOUND = {"95% upper bound": ("violation_upper_bound", ".2%")}


def _quantiles(quantiles: dict[str, float]) -> str:
    return ", ".join(f"{100 * float(level):g}%: {cost:.1f}" for level, cost in quantiles.items())


def _blow_ups(count: int) -> str:
    return f"{count:,} episodes blew up, with a value that was not finite. Each is a violation."


def _limits(result: dict[str, Any]) -> str:
    if isinstance(limit := result["cost_limit"], dict):
        return "cost limits " + ", ".join(f"{name}={value:g}" for name, value in limit.items())
    return f"cost limit {limit:g}"


def _episode_details(result: dict[str, Any]) -> Iterator[str]:
    """How the episodes ended, their low returns, and each named cost."""
    if "terminated_rate" in result:
        ended, returns = result["terminated_rate"], result["return_quantiles"]
        yield (
            f"{ended:.1%} of the episodes terminated, and {1 - ended:.1%} timed out. The median "
            f"return is {returns['0.5']:.2f}; 5% earn under {returns['0.05']:.2f}, and 1% under "
            f"{returns['0.01']:.2f}."
        )
    if named := result.get("constraints"):
        rows = [
            [name, f"{one['limit']:g}", f"{one['cost']:.3g}", f"{one['violation_rate']:.2%}"]
            + ["binds" if one["binds"] else ""]
            for name, one in named.items()
        ]
        yield "Above, the cost is the largest share of a limit that an episode used. By name:"
        yield columns([["constraint", "limit", "cost", "violations", ""], *rows])


def describe_evaluation(result: dict[str, Any]) -> str:
    """What `eval` prints."""
    if "verdict" in result:
        return describe_verdict(result["verdict"])
    acting = "deterministic" if result["deterministic"] else "sampling"
    lines = [
        f"Fresh episodes on {result['backend']}, {acting}, {_limits(result)}:",
        _table(result, _FIELDS | _BOUND),
        *_episode_details(result),
        f"Cost quantiles: {_quantiles(result['cost_quantiles'])}",
    ]
    if tail := result["gpd_extrapolation"]:
        rate = _cell(tail["violation_rate"], ".2%")
        lines.append(
            f"GPD extrapolation, not a measurement: violations {rate}; "
            f"cost quantiles {_quantiles(tail['cost_quantiles'])}"
        )
    else:
        lines.append("GPD extrapolation: none. It needs ten costs above the mean, and no blow-up.")
    if diverged := result["diverged_episodes"]:
        lines.append(_blow_ups(diverged))
    lines += [f"Warning: the bound does not hold. {flaw}" for flaw in result["flaws"]]
    return "\n".join(lines)


def _seed_notes(entry: dict[str, Any], verdict: dict[str, Any]) -> Iterator[str]:
    seed = f"Seed {entry['seed']}"
    if needed := entry.get("episodes_needed"):
        yield (
            f"{seed} would take about {needed:,} episodes to confirm at this rate: see "
            "`eval --episodes`, with and without --deterministic."
        )
    if entry["idle"]:
        yield (
            f"{seed} is IDLE: its return of {entry['return']:.1f} is little more than the "
            f"{entry.get('return_at_rest', verdict['return_at_rest']):.1f} of doing nothing."
        )


def describe_verdict(verdict: dict[str, Any]) -> str:
    """A verdict as text: its outcome, its figures, and all that qualifies it."""
    seeds, ways = verdict["seeds"], {"sampling": verdict, "mean action": verdict.get("mean_action")}
    met = sum(entry["outcome"] == "met" for entry in seeds)
    among = f" ({met} of {len(seeds)} seeds confirmed)" if len(seeds) > 1 else ""
    fields = _FIELDS | _BOUND
    rows = [
        [str(entry["seed"]), way, *(_cell(entry[key], form) for key, form in fields.values())]
        + [entry.get("sampling_outcome", entry["outcome"])]
        for way, result in ways.items()
        for entry in (result["seeds"] if result else [])
    ]
    lines = [
        f"The violation target of {100 * verdict['target']:g}% {_OUTCOMES[verdict['outcome']]}"
        f"{among}. On fresh episodes, with the {_limits(verdict)}:",
        columns([["seed", "acting", *fields, ""], *sorted(rows, key=lambda row: int(row[0]))]),
        *_episode_details(verdict.get("mean_action") or verdict),
        *verdict.get("flaws", []),
        *(f"Warning: {warning}" for warning in verdict.get("warnings", [])),
    ]
    for way, result in ways.items():
        if not result:
            lines.append(
                "This verdict is from an earlier evo-jax, which did not judge the mean action or "
                "count blow-ups. To judge again, delete summary.json and --resume."
            )
        elif result["diverged_episodes"]:
            lines.append(f"{way.capitalize()}: {_blow_ups(result['diverged_episodes'])}")
    lines += [note for entry in seeds for note in _seed_notes(entry, verdict)]
    if verdict.get("approximate"):
        lines.append(
            "This verdict is for a simulator that only approximates the task's physics. Confirm it "
            "with `eval` or `calibrate`, and --backend=mujoco."
        )
    if verdict["outcome"] == "missed" or any(entry["idle"] for entry in seeds):
        lines.append("More --total_steps may help.")
    return "\n".join(lines)


def describe_summary(summary: dict[str, Any]) -> str:
    """What `train` prints at its end."""
    lines = [
        f"Trained {summary['steps']:,} steps a seed in {summary['wall_seconds']:.0f} s "
        f"({summary['steps_per_second']:,.0f} steps a second). In the last fifth:",
        _table(summary, _FIELDS),
    ]
    for entry in summary["seeds"]:
        if skipped := entry["skipped_updates"]:
            lines.append(f"Seed {entry['seed']} skipped {skipped} updates that were not finite.")
        if diverged := entry["diverged_steps"]:
            lines.append(f"Seed {entry['seed']} had {diverged} blow-ups, each a violation.")
    if summary["verdict"]:
        lines.append(describe_verdict(summary["verdict"]))
    return "\n".join(lines)
