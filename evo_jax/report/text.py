"""Results as text for a terminal."""

from typing import Any

_OUTCOMES = {
    "met": "was MET",
    "likely": "was met by the measured rate, but is NOT CONFIRMED by its bound",
    "missed": "was MISSED",
}


def columns(rows: list[list[str]]) -> str:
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
    "violations": ("violation_rate", ".1%"),
}
_BOUND = {"95% upper bound": ("violation_upper_bound", ".1%")}


def _quantiles(quantiles: dict[str, float]) -> str:
    return ", ".join(f"{100 * float(level):g}%: {cost:.1f}" for level, cost in quantiles.items())


def describe_evaluation(result: dict[str, Any]) -> str:
    acting = "deterministic" if result["deterministic"] else "sampling as in training"
    lines = [
        f"Fresh episodes on {result['backend']}, {acting}, cost limit {result['cost_limit']:g}:",
        _table(result, _FIELDS | _BOUND),
        f"Cost quantiles: {_quantiles(result['cost_quantiles'])}",
    ]
    if tail := result["gpd_extrapolation"]:
        rate = _cell(tail["violation_rate"], ".2%")
        lines.append(
            f"GPD extrapolation, not a measurement: violations {rate}; "
            f"cost quantiles {_quantiles(tail['cost_quantiles'])}"
        )
    else:
        lines.append("GPD extrapolation: none, with too few costly episodes to fit.")
    if diverged := result["diverged_episodes"]:
        lines.append(f"{diverged} episodes were cut short when the simulation blew up.")
    return "\n".join(lines)


def describe_verdict(verdict: dict[str, Any]) -> str:
    lines = [
        f"The violation target of {100 * verdict['target']:g}% {_OUTCOMES[verdict['outcome']]}: "
        f"{verdict['violation_rate']:.2%} of {verdict['episodes']:,} fresh episodes violated "
        f"(95% upper bound {verdict['violation_upper_bound']:.2%}), "
        f"with a return of {verdict['return']:.1f}."
    ]
    for entry in verdict["seeds"]:
        if entry["outcome"] == "missed" and len(verdict["seeds"]) > 1:
            lines.append(f"Seed {entry['seed']} missed it, with {entry['violation_rate']:.1%}.")
        if entry["idle"]:
            lines.append(
                f"Seed {entry['seed']} is IDLE: its return of {entry['return']:.1f} is little "
                f"more than the {verdict['return_at_rest']:.1f} of doing nothing."
            )
    if verdict["outcome"] == "missed" or any(entry["idle"] for entry in verdict["seeds"]):
        lines.append("More --total_steps may help.")
    return "\n".join(lines)


def describe_summary(summary: dict[str, Any]) -> str:
    lines = [
        f"Trained {summary['steps']:,} steps a seed in {summary['wall_seconds']:.0f} s "
        f"({summary['steps_per_second']:,.0f} steps a second). In the last fifth:",
        _table(summary, _FIELDS),
    ]
    for entry in summary["seeds"]:
        if skipped := entry["skipped_updates"]:
            lines.append(f"Seed {entry['seed']} skipped {skipped} updates that were not finite.")
        if diverged := entry["diverged_steps"]:
            lines.append(f"Seed {entry['seed']} reset {diverged} simulations that blew up.")
    if summary["verdict"]:
        lines.append(describe_verdict(summary["verdict"]))
    return "\n".join(lines)
