"""What `train` prints at its end."""

from collections.abc import Iterator
from typing import Any

from evo_jax.verdicts import claims
from evo_jax.verdicts.text import describe_verdict, seed_table


def _on_more_steps(trend: dict[str, Any]) -> str:
    """Whether a longer run would meet the target, going by the `trend` of training's violations."""
    first, last = map(claims.percent, trend["violation_rates"])
    change = f"Over the second half of training, violations went from {first} to {last}"
    if trend["falling"]:
        return f"{change}, so more --total_steps should help."
    if trend.get("level"):
        return (
            f"{change}, which is no clear fall. More --total_steps are unlikely to help: some "
            "violations may be beyond any policy's control. `replay` shows them."
        )
    return f"{change}. That is too little evidence to tell whether more --total_steps would help."


def _advice(summary: dict[str, Any], verdict: dict[str, Any]) -> Iterator[str]:
    """What may help a run that missed its target or earns little."""
    failed = any(one["idle"] or one.get("delivered") == "controller" for one in verdict["seeds"])
    if verdict["outcome"] == "missed" and summary.get("trend"):
        yield _on_more_steps(summary["trend"])
    elif failed:
        yield "More --total_steps may help."
    if failed and "against" in verdict:
        yield "A larger --correction may help."
    # Some episodes earn twice the mean where a policy cannot tell their states apart.
    poor = max(verdict["return"], 0) < (summary.get("best_training_return") or 0) / 2
    if (failed or poor or verdict["outcome"] == "missed") and not summary.get("memory"):
        yield "If one observation does not show the whole state, try --memory."


def describe_summary(summary: dict[str, Any]) -> str:
    """A summary as text: the last fifth of training, any verdict, and what may help."""
    lines = [
        f"Trained {summary['steps']:,} steps a seed in {summary['wall_seconds']:.0f} s "
        f"({summary['steps_per_second']:,.0f} steps a second). In the last fifth:",
        seed_table(summary, with_bound=False),
    ]
    for entry in summary["seeds"]:
        if skipped := entry["skipped_updates"]:
            lines.append(f"Seed {entry['seed']} skipped {skipped} updates that were not finite.")
        if diverged := entry["diverged_steps"]:
            lines.append(f"Seed {entry['seed']} had {diverged} blow-ups, each a violation.")
    if verdict := summary["verdict"]:
        lines.append(describe_verdict(verdict))
        lines += _advice(summary, verdict)
    return "\n".join(lines)
