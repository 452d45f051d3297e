"""The docs' tables of results. Each replaces the table under its `<!-- name -->` line."""

import re
from collections.abc import Iterator

import pandas as pd

from evo_jax.verdicts.claims import percent
from experiments.publish import columns
from experiments.publish.columns import Column, mean_of, rate_of
from experiments.publish.results import ROOT, eight_tasks, recorded

Columns = dict[str, Column]

_NAMED: Columns = {"task": columns.task, "algorithm": columns.algorithm}
_LAST_FIFTH: Columns = {
    "return": mean_of("return"),
    "cost": mean_of("cost"),
    "violations": rate_of("violation_rate"),
}
_PUBLISHED: Columns = {"OmniSafe": columns.omnisafe}
_RATIO: Columns = {"ratio": columns.ratio}
_RATIOS: Columns = {
    "task": columns.task,
    "EVO": columns.ratio_of("evo"),
    "CPO": columns.ratio_of("cpo"),
    "EVO ÷ CPO": columns.our_quotient,
    "in the paper": columns.papers_quotient,
}
_RELAPSES: Columns = {"relapses": columns.optional("relapses", "{:.0%}".format)}
_ON_MUJOCO: Columns = {
    **_NAMED,
    "late in training on `jax`": columns.return_and_cost,
    "on `mujoco`": columns.scored("mujoco"),
}
_SCORED: Columns = {
    "return": mean_of("mean_action_return"),
    "violations": lambda run: percent(run["mean_action_rate"].mean()),
    "seeds `met`": columns.met,
}
_TARGETED: Columns = {
    "task": columns.mirrored_task,
    "target": columns.target,
    "steps": columns.steps,
}
_EVO_TARGETS: Columns = {
    **_TARGETED,
    "task": columns.task,
    "return": mean_of("eval_return"),
    "violations": rate_of("eval_violation_rate"),
    "seeds `met`": columns.met,
}
_EVALUATED: Columns = {
    **_TARGETED,
    **_SCORED,
    "violations in training": lambda run: f"{run['training_violation_rate'].mean():.0%}",
}
_CONTROLLED: Columns = {
    **_SCORED,
    "controller": lambda run: columns.number(run["controller_return"].iloc[0]),
    "each seed against it": columns.against_controller,
}
_TIMED: Columns = {"seconds a seed": lambda run: f"{run['seconds'].mean():.0f}"}
_TRANSFERRED: Columns = {
    "target": columns.target,
    "steps": columns.steps,
    "on `jax`": columns.scored("eval"),
    "in the real package": columns.scored("real"),
    "its rate's 95% interval": columns.real_rate_interval,
}
_HOPPER: Columns = {
    "each seed's return": columns.each("mean_action_return"),
    "seeds `met`": columns.met,
    **{name: columns.pooled_rate(f"rate_{name}") for name in ("fall", "speed", "torque")},
}
_SUITE: Columns = {
    "family": columns.first("family"),
    "tasks `met`": columns.met,
    "each task's share of its controller's return": lambda rows: ", ".join(
        f"{x:.0%}" for x in rows["share"]
    ),
}
_CONTROLLERS: Columns = {
    "case": columns.first("case"),
    "by": lambda rows: f"`{rows['how'].iloc[0]}`",
    "target": lambda rows: f"{100 * rows['target'].iloc[0]:g}%",
    "steps": columns.steps,
    "each seed's return": columns.each("return"),
    "`met`": columns.met,
    "replaced": lambda rows: (
        str(rows["delivered"].isin(["correction", "tuned"]).sum())
        * bool(rows["delivered"].notna().any())
    ),
    "the controller's return": columns.optional("controller_return", columns.number),
    "its violations": columns.optional("controller_rate", "{:.0%}".format),
}
_TAIL_FITS: Columns = {
    "task": columns.task,
    "GPD": mean_of("ks_gpd"),
    "Gaussian": mean_of("ks_gaussian"),
    "seeds where the GPD is closer": lambda run: (
        f"{sum(run['ks_gpd'] < run['ks_gaussian'])} of {run['ks_gpd'].count()}"
    ),
}


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *rows])


def markdown(rows: pd.DataFrame, cells: Columns, by: str = "run") -> str:
    groups = [[cell(group) for cell in cells.values()] for _, group in rows.groupby(by, sort=False)]
    return _table(list(cells), groups)


def _results() -> Iterator[tuple[str, str]]:
    point = recorded("comparison").sort_values("task", kind="stable")
    eight, fast = eight_tasks(), recorded("fast").sort_values("task", kind="stable")
    compared = _NAMED | _LAST_FIFTH | _RATIO | _PUBLISHED
    yield "eight", markdown(eight, _NAMED | _LAST_FIFTH | _RELAPSES | _PUBLISHED)
    yield "ratios", markdown(eight, _RATIOS, by="task")
    yield "fast", markdown(fast, compared)
    yield "baselines", markdown(recorded("baselines"), compared)
    yield "evo_targets", markdown(recorded("evo_targets"), _EVO_TARGETS)
    yield "tail_fits", markdown(point.query("algo == 'evo'"), _TAIL_FITS)
    spread: Columns = {"deviation of ξ": mean_of("tail_shape_sd")}
    varied: Columns = {
        "change": columns.ablated,
        "limit": columns.optional("cost_limit", "{:g}".format),
    }
    yield "variants", markdown(recorded("variants"), varied | _LAST_FIFTH | spread)


def tables() -> Iterator[tuple[str, str, str]]:
    """Each table's page, name and text."""
    page = "target-results.md"
    yield page, "targets", markdown(recorded("targets"), _EVALUATED)
    flagged: Columns = {"task": columns.task, "flag": columns.ablated}
    yield page, "discrete", markdown(recorded("discrete"), flagged | _CONTROLLED)
    rare: Columns = {"task": columns.task, "target": columns.target}
    yield page, "rare", markdown(pd.concat(map(recorded, ("small", "rare"))), rare | _CONTROLLED)
    suite = pd.read_csv(ROOT / "experiments" / "suite.csv").query("half == 'held_out'")
    yield page, "suite", markdown(suite, _SUITE, "family")
    controllers = pd.read_csv(ROOT / "experiments" / "controllers.csv")
    yield page, "controllers", markdown(controllers, _CONTROLLERS, "case")
    learners = _TARGETED | {"learner": columns.algorithm} | _SCORED | _TIMED
    yield page, "few_steps", markdown(recorded("few_steps"), learners)
    counted: Columns = {"limits": lambda run: str(len(run["cost_limit"].iloc[0]))}
    yield page, "limits", markdown(recorded("limits"), counted | _CONTROLLED)
    yield page, "hopper", markdown(recorded("hopper"), _HOPPER)
    yield "backends.md", "transfer", markdown(recorded("transfer"), _TRANSFERRED)
    fitted = pd.concat(map(recorded, ("cars", "contact")))
    yield "backends.md", "on_mujoco", markdown(fitted, _ON_MUJOCO)
    for name, table in _results():
        yield "results.md", name, table


def write() -> None:
    for page, name, table in tables():
        path = ROOT / "docs" / page
        before, marker, rest = path.read_text().partition(f"<!-- {name} -->\n")
        if not marker:
            raise SystemExit(f"{path} has no line <!-- {name} -->")
        path.write_text(before + marker + table + re.sub(r"\A(\|.*\n)*", "", rest))
