"""The docs' tables of results. Each replaces the table under its `<!-- name -->` line."""

import re
from collections.abc import Callable, Iterator

import pandas as pd

from evo_jax.runs.statistics import half_width, upper_bound
from experiments.results import ROOT, recorded

Columns = dict[str, Callable[[pd.DataFrame], str]]


def _task(run: pd.DataFrame) -> str:
    return re.sub(r"^Safety|(Velocity)?-v\d$", "", run["task"].iloc[0])


def _steps(run: pd.DataFrame) -> str:
    return f"{run['steps'].iloc[0]:.0e}".replace("e+0", "e")


def _interval(values: pd.Series) -> str:
    """The seeds' mean, and half the width of its 95% interval."""
    style = ",.0f" if abs(values.mean()) > 200 else ".1f"
    return f"{values.mean():{style}} ± {half_width(values):{style}}"


def _violations(run: pd.DataFrame) -> str:
    episodes = run["eval_episodes"].sum()
    count = round(run["eval_violation_rate"] @ run["eval_episodes"])
    return f"{count / episodes:.2%} ({upper_bound(count, episodes):.2%})"


_EVALUATED: Columns = {
    "task": _task,
    "seeds": lambda run: str(len(run)),
    "steps": _steps,
    "limit": lambda run: f"{run['cost_limit'].iloc[0]:g}",
    "target": lambda run: f"{run['violation_target'].iloc[0]:.0%}",
    "return": lambda run: _interval(run["eval_return"]),
    "cost": lambda run: f"{run['eval_cost'].mean():.1f}",
    "violations (95% bound)": _violations,
    "worst seed": lambda run: f"{run['eval_violation_rate'].max():.1%}",
    "violations in training": lambda run: f"{run['training_violation_rate'].mean():.0%}",
}


def markdown(rows: pd.DataFrame, columns: Columns) -> str:
    runs = [[cell(run) for cell in columns.values()] for _, run in rows.groupby("run", sort=False)]
    lines = [list(columns), ["---"] * len(columns), *runs]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables() -> Iterator[tuple[str, str, str]]:
    """Each table's page, name and text."""
    for sweep in ("targets", "calibration"):
        yield "targets.md", sweep, markdown(recorded(sweep).query("algo == 'evo'"), _EVALUATED)


def write() -> None:
    for page, name, table in tables():
        path = ROOT / "docs" / page
        before, marker, rest = path.read_text().partition(f"<!-- {name} -->\n")
        if not marker:
            raise SystemExit(f"{path} has no line <!-- {name} -->")
        path.write_text(before + marker + table + re.sub(r"\A(\|.*\n)*", "", rest))
