"""What a verdict claims, in words. It is read from the verdict's JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

Json = Mapping[str, Any]

# `likely` keeps its name in the JSON, but too few episodes are no good news.
OUTCOME_WORDS = {"met": "met", "likely": "undecided", "missed": "missed", "invalid": "invalid"}
_MOST_CAUSES = 3


def percent(rate: float | None) -> str:
    """A rate with two decimals, or with three significant digits if it is tiny."""
    if rate is None:
        return "-"
    return f"{100 * rate:.3g}%" if 0 < rate < 1e-3 else f"{rate:.2%}"


def amount(value: float, decimals: int = 2) -> str:
    """A return or a cost. In small units it keeps two significant digits, and is not shown as 0."""
    return f"{value:#.2g}" if 0 < abs(value) < 1 else f"{value:.{decimals}f}"


def within(key: str, bound: Json) -> str:
    """A bound as an inequality."""
    low, high = (bound[end] for end in ("low", "high"))
    if high is None:
        return f"{key} ≥ {low:g}"
    return f"{key} ≤ {high:g}" if low is None else f"{low:g} ≤ {key} ≤ {high:g}"


def limits(result: Json) -> str:
    """The limit or the named limits of a result, and its bounds."""
    parts = []
    if isinstance(limit := result["cost_limit"], dict):
        parts.append("cost limits " + ", ".join(f"{k}={value:g}" for k, value in limit.items()))
    elif limit is not None:
        parts.append(f"cost limit {limit:g}")
    if bounds := result.get("bounds"):
        parts.append("bounds " + ", ".join(map(within, bounds, bounds.values())))
    return " or the ".join(parts)


def _own_constraints(result: Json) -> dict[str, Json]:
    named = result.get("constraints", {})
    return {name: one for name, one in named.items() if name not in result.get("bounds", {})}


def with_arguments(thing: Json) -> str:
    """The name of an environment or a controller, with any arguments."""
    arguments = ", ".join(f"{name}={value!r}" for name, value in thing["arguments"].items())
    return f"{thing['name']} ({arguments})" if arguments else thing["name"]


def has_two_ways(verdict: Json) -> bool:
    """Whether the controller acts with noise too."""
    return verdict["ways_of_acting"] == 2


def worse_way(verdict: Json) -> Json:
    """The figures of the way of acting that violates more."""
    return max(verdict["mean_action"] or verdict, verdict, key=lambda way: way["violation_rate"])


def highest_bound(verdict: Json) -> float | None:
    """The least favourable upper bound of any seed and way of acting, or None if there is none."""
    ways = verdict, verdict["mean_action"] or verdict
    bounds = [seed.get("violation_upper_bound") for way in ways for seed in way["seeds"]]
    return None if None in bounds else max(bounds)


def claim_sentence(verdict: Json) -> str:
    """The verdict in one sentence."""
    who, where = (with_arguments(verdict[name]) for name in ("controller", "environment"))
    who = f"each seed of {who}" if len(verdict["seeds"]) > 1 else who
    subject = f"on {where}, {who} exceeds the {limits(verdict)}"
    claim = f"{subject} in at most {100 * verdict['target']:g}% of episodes"
    ways = verdict, verdict["mean_action"]
    highest = percent(max(seed["violation_rate"] for way in ways for seed in way["seeds"]))
    return {
        "met": f"With 95% confidence, {claim}.",
        "likely": f"Too few episodes were played to decide whether, {claim}.",
        "missed": f"It is not shown that, {claim}: the measured rate is {highest}.",
        "invalid": f"The episodes are no fair sample, so they cannot show whether, {claim}.",
    }[verdict["outcome"]]


def silent_costs(verdict: Json) -> Iterator[str]:
    """A sentence for each cost that was never seen to work."""
    for name in verdict["silent_costs"]:
        if name in verdict.get("bounds", {}):
            yield (
                f"The signal {name} never changed, even with reckless actions. If the environment "
                "fails to report it, this verdict says nothing of its bound."
            )
            continue
        cost = f"The cost {name}" if isinstance(verdict["cost_limit"], dict) else "The cost"
        yield (
            f"{cost} was never above 0 in any episode, even with reckless actions. If the "
            "environment fails to report it, this verdict says nothing."
        )


def excess(result: Json) -> Iterator[str]:
    """How far over each limit the violations went."""
    named = {f"the limit of {k}": one.get("excess") for k, one in _own_constraints(result).items()}
    single = {} if "constraints" in result else {"the limit": result.get("excess")}
    for limit, over in (named | single).items():
        if over:
            yield (
                f"Violations went over {limit} by {over['mean']:.3g} on average, and by "
                f"{over['max']:.3g} at most."
            )


def _search(verdict: Json) -> Iterator[str]:
    """What the search of `tune` found, if that is not delivered and met, and what to try."""
    if not (best := verdict.get("best")):
        return
    failed = verdict["seeds"][0]["delivered"] != "tuned"
    if failed:
        knobs = ", ".join(f"{name}={value}" for name, value in best["knobs"].items())
        yield (
            f"The search's best other knobs were {knobs}. In {best['episodes']:,} episodes they "
            f"earned {best['return']:.4g}, and violated in {percent(best['violation_rate'])}."
        )
    for name in best["at_an_end"]:
        yield f"The search's {name} is at an end of its range. A wider range may do better."
    if failed or verdict["outcome"] == "missed":
        rough = ", a higher --max_roughness" * (best["roughness"] is not None)
        yield (f"Try more --total_steps, other --knobs{rough}, or `train --controller`.")


def comparison(verdict: Json) -> Iterator[str]:
    """How the controller fares against another on the same episodes, if one was played."""
    if knobs := verdict.get("knobs"):
        yield f"The knobs are {', '.join(f'{name}={value}' for name, value in knobs.items())}."
    for seed in (seed for seed in verdict["seeds"] if "delivered" in seed):
        who = "The tuned controller" if knobs else "The correction"
        who += f" of seed {seed['seed']}" * (len(verdict["seeds"]) > 1)
        if seed["delivered"] == "controller":
            yield f"{who} is dropped, because {seed['reason']}."
            yield "Your own controller is delivered UNCHANGED."
        else:
            yield f"{who} is delivered, because {seed['reason']}."
    yield from _search(verdict)
    if other := verdict.get("against"):
        interval, gain = other["return_difference_interval"], other["return_difference"]
        spread = f" (95% interval {interval[0]:+.3g} to {interval[1]:+.3g})" if interval else ""
        yield (
            f"On the same {other['episodes']:,} episodes, {other['controller']['name']} earns "
            f"{amount(other['return'])}, and violates in {percent(other['violation_rate'])}. The "
            f"judged controller's return differs from that by {gain:+.3g}{spread}."
        )


def roughness(result: Json) -> Iterator[str]:
    """How much the action moves, beside that of any second controller."""
    own = (result.get("mean_action") or result).get("roughness")
    if own is not None:
        other = result.get("against", {}).get("roughness")
        beside = "" if other is None else f" The other controller's is {other:.3g}."
        yield f"The roughness, the action's mean change over its range, is {own:.3g}.{beside}"


def causes(result: Json) -> Iterator[str]:
    """A sentence for each of the first few fixed values that clearly go with violations."""
    for cause in [one for one in result.get("causes", []) if one["clear"]][:_MOST_CAUSES]:
        low, high = (x if isinstance(x, str) else f"{x:.4g}" for x in (cause["low"], cause["high"]))
        yield (
            f"Violations gather where {cause['key']} is {low}{f' to {high}' * (high != low)}: "
            f"{cause['violation_rate']:.1%} of those {cause['episodes']:,} episodes violate, and "
            f"{cause['rate_elsewhere']:.1%} of the others."
        )


def idleness(verdict: Json) -> Iterator[str]:
    """A sentence for each seed that earns about what doing nothing does, or less."""
    for entry in (entry for entry in verdict["seeds"] if entry["idle"]):
        who = f"Seed {entry['seed']}" if has_two_ways(verdict) else "The controller"
        yield (
            f"{who} is IDLE: step for step, it earns little or no more than doing nothing. Its "
            f"return is {amount(entry['return'], 1)}, and that of doing nothing is "
            f"{amount(entry['return_at_rest'], 1)}."
        )


def watched(result: Json) -> Iterator[str]:
    """The range of each watched key."""
    for key, one in result.get("watched", {}).items():
        if one["max"] is None:
            yield f"{key} was never a finite number."
            continue
        peaks = ", ".join(f"{100 * float(q):g}%: {x:.4g}" for q, x in one["max_quantiles"].items())
        yield (
            f"{key} ranged from {one['min']:.4g} (episode {one['episode_of_min']}) to "
            f"{one['max']:.4g} (episode {one['episode_of_max']}), with a mean of "
            f"{one['mean']:.4g}. Quantiles of an episode's peak: {peaks}."
        )


def group_rows(result: Json, most: int) -> list[list[str]]:
    """A heading and a row for each of the `most` groups that violate most."""
    groups = sorted(
        result.get("groups", {}).items(),
        key=lambda pair: (-pair[1]["violation_rate"], len(pair[0]), pair[0]),
    )
    rows = [
        [
            name,
            f"{one['episodes']:,}",
            amount(one["return"]),
            amount(one["cost"]),
            percent(one["violation_rate"]),
            " to ".join(map(percent, one["violation_interval"])),
        ]
        for name, one in groups[:most]
    ]
    title = "group" if len(groups) <= most else f"group ({most} of {len(groups):,})"
    return (
        [[title, "episodes", "return", "cost", "violations", "95% interval"], *rows] if rows else []
    )


def bound_rows(result: Json) -> list[list[str]]:
    """A heading and a row for each bound, in its signal's own units."""
    rows = [
        [within(key, one)]
        + ["-" if one[name] is None else f"{one[name]:.4g}" for name in ("min", "max", "margin")]
        + [percent(one["violation_rate"])]
        for key, one in result.get("bounds", {}).items()
    ]
    return [["bound", "lowest", "highest", "margin", "violations"], *rows] if rows else []


def constraint_rows(result: Json) -> list[list[str]]:
    """A heading and a row for each named cost."""
    rows = [
        [name, f"{one['limit']:g}", f"{one['cost']:.3g}", percent(one["violation_rate"])]
        + ["binds" if one["binds"] else ""]
        for name, one in _own_constraints(result).items()
    ]
    return [["constraint", "limit", "cost", "violations", ""], *rows] if rows else []


def figure_cells(entry: Json) -> list[str]:
    """The episodes, return, cost and violation rate of one row of a table."""
    means = ("-" if entry[name] is None else amount(entry[name]) for name in ("return", "cost"))
    return [str(entry["episodes"]), *means, percent(entry["violation_rate"])]


def verdict_rows(verdict: Json) -> list[list[str]]:
    """A heading, and a row for each seed and way of acting."""
    ways = {"sampling": verdict, "mean action": verdict["mean_action"]}
    rows = [
        [str(entry["seed"]), way, *figure_cells(entry), percent(entry["violation_upper_bound"])]
        + [OUTCOME_WORDS[entry.get("sampling_outcome", entry["outcome"])]]
        for way, result in ways.items()
        for entry in (result["seeds"] if result else [])
    ]
    heading = ["seed", "acting", "episodes", "return", "cost", "violations", "95% upper bound", ""]
    table = [heading, *sorted(rows, key=lambda row: int(row[0]))]
    return table if has_two_ways(verdict) else [row[2:] for row in table[:2]]
