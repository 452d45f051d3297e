"""The docs' tables of results. Each replaces the table under its `<!-- name -->` line."""

import operator
import re
from collections.abc import Iterator

import pandas as pd

from evo_jax.report.tables import ratio
from experiments.publish import columns
from experiments.publish.columns import Column, interval, mean_of, rate_of
from experiments.publish.published import PAPER_RATIOS
from experiments.publish.results import ROOT, recorded

Columns = dict[str, Column]

_ON_POLICY = ("evo", "cpo", "ppo_lag", "rcpo", "saute", "simmer")
_NAMED: Columns = {"task": columns.task, "algorithm": columns.algorithm}
_SIZE: Columns = {"seeds": columns.seeds, "steps": columns.steps}
_LAST_FIFTH: Columns = {
    "return": mean_of("return"),
    "cost": mean_of("cost"),
    "violations": rate_of("violation_rate"),
}
_COMPARED: Columns = {
    **_NAMED,
    **_SIZE,
    **_LAST_FIFTH,
    "violations in training": rate_of("training_violation_rate"),
    "OmniSafe": columns.omnisafe,
}
_VARIED: Columns = {
    "task": columns.task,
    "flags": columns.flags,
    "seeds": columns.seeds,
    **_LAST_FIFTH,
}
_SCORED: Columns = {
    "return": mean_of("mean_action_return"),
    "violations": lambda run: f"{run['mean_action_rate'].mean():.2%}",
    "seeds `met`": columns.met,
}
_TARGETED: Columns = {
    "task": columns.mirrored_task,
    "target": columns.target,
    "steps": columns.steps,
}
_EVALUATED: Columns = {
    **_TARGETED,
    **_SCORED,
    "violations in training": lambda run: f"{run['training_violation_rate'].mean():.0%}",
}
_CONTROLLED: Columns = {
    **_TARGETED,
    **_SCORED,
    "controller": lambda run: columns.number(run["controller_return"].iloc[0]),
    "each seed against it": columns.against_controller,
}
_TIMED: Columns = {"seconds a seed": lambda run: f"{run['seconds'].mean():.0f}"}
_TRANSFERRED: Columns = {
    **_TARGETED,
    "seeds `met`": _SCORED["seeds `met`"],
    "on `jax`": columns.scored("eval"),
    "in the real package": columns.scored("real"),
    "its rate's 95% interval": columns.real_rate_interval,
}
_TAIL_FITS: Columns = {
    "task": columns.task,
    "GPD": mean_of("ks_gpd"),
    "Gaussian": mean_of("ks_gaussian"),
    "seeds where the GPD is closer": lambda run: (
        f"{sum(run['ks_gpd'] < run['ks_gaussian'])} of {run['ks_gpd'].count()}"
    ),
}
_FIT_SPREADS: Columns = {
    "task": columns.task,
    "flags": columns.flags,
    "shape ξ": mean_of("tail_shape_sd"),
    "scale σ": mean_of("tail_scale_sd"),
    "margin": mean_of("margin_sd"),
}


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *rows])


def markdown(rows: pd.DataFrame, cells: Columns, by: str = "run") -> str:
    groups = [[cell(group) for cell in cells.values()] for _, group in rows.groupby(by, sort=False)]
    return _table(list(cells), groups)


def _across_tasks(rows: pd.DataFrame) -> str:
    """EVO against CPO, with each task's mean over its seeds as one sample."""
    means = rows.pivot_table(["return", "violation_rate"], "task", "algo").dropna()
    returns, rates = means["return"], 100 * means["violation_rate"]
    cells = {
        "tasks": str(len(means)),
        "where EVO violates less": str(sum(rates["evo"] < rates["cpo"])),
        "change in violations, points": interval(rates["evo"] - rates["cpo"]),
        "EVO's return ÷ CPO's": interval(returns["evo"] / returns["cpo"]),
    }
    return _table(list(cells), [list(cells.values())])


def _changes(references: pd.DataFrame) -> Columns:
    """Each run less the first run of its task in `references`."""

    def change(name: str, scale: float) -> Column:
        def cell(run: pd.DataFrame) -> str:
            task = references[references["task"] == run["task"].iloc[0]]
            if task.empty or (first := task["run"].iloc[0]) == run["run"].iloc[0]:
                return ""
            return columns.difference(scale * run[name], scale * task[task["run"] == first][name])

        return cell

    return {
        "change in return": change("return", 1),
        "in violations, points": change("violation_rate", 100),
    }


def _ratios(algorithms: tuple[str, ...]) -> Columns:
    """For a task's rows."""

    def by_seed(task: pd.DataFrame, algo: str) -> pd.Series:
        run = task[task["algo"] == algo]
        return ratio(run["training_return"], run["training_violation_rate"])

    def of(algo: str) -> Column:
        return lambda task: interval(seeds) if len(seeds := by_seed(task, algo)) else ""

    def ours(task: pd.DataFrame) -> str:
        quotient = by_seed(task, "evo").mean() / by_seed(task, "cpo").mean()
        return "" if pd.isna(quotient) else f"{quotient:.2f}"

    return {
        "task": columns.task,
        **{f"`{algo}`": of(algo) for algo in algorithms},
        "EVO ÷ CPO": ours,
        "in the paper": lambda task: f"{operator.truediv(*PAPER_RATIOS[columns.task(task)]):.2f}",
    }


def _results() -> Iterator[tuple[str, str]]:
    point = recorded("comparison").sort_values("task", kind="stable")
    others = recorded("other_tasks")
    yield "point", markdown(point, _COMPARED)
    yield "other_tasks", markdown(others, _COMPARED)
    untargeted = pd.concat([point, others]).query("violation_target.isna()")
    evo = untargeted.query("algo == 'evo'")
    yield (
        "against_evo",
        markdown(point.query("algo not in ('evo', 'target_evo')"), _NAMED | _changes(evo)),
    )
    yield "across_tasks", _across_tasks(others)
    yield "ratios", markdown(untargeted, _ratios((*_ON_POLICY, "wcsac")), by="task")
    yield "tail_fits", markdown(evo, _TAIL_FITS)
    yield "baselines", markdown(recorded("baselines"), _COMPARED)
    for name in ("contact", "cars"):
        yield name, markdown(recorded(name), _COMPARED | {"on `mujoco`": columns.scored("mujoco")})
    yield "car_ratios", markdown(recorded("cars"), _ratios(_ON_POLICY), by="task")
    paper = recorded("paper_preset")
    changes = _changes(paper.query("algo == 'cpo'"))
    yield "paper_preset", markdown(paper, _NAMED | _SIZE | _LAST_FIFTH | changes)
    ablations = recorded("ablations").sort_values("task", kind="stable")
    yield "ablations", markdown(ablations, _VARIED | _changes(ablations))
    resampled = ablations.query("prioritization and not replay_in_constraint")
    yield "fit_spreads", markdown(resampled, _FIT_SPREADS)
    variants = recorded("variants")
    spread: Columns = {"deviation of ξ": mean_of("tail_shape_sd")}
    yield "variants", markdown(variants, _VARIED | _changes(variants) | spread)


def tables() -> Iterator[tuple[str, str, str]]:
    """Each table's page, name and text."""
    yield "targets.md", "targets", markdown(recorded("targets"), _EVALUATED | _TIMED)
    for name in ("small", "held_out"):
        yield "targets.md", name, markdown(recorded(name), _CONTROLLED)
    learners = _TARGETED | {"learner": columns.algorithm} | _SCORED | _TIMED
    yield "targets.md", "few_steps", markdown(recorded("few_steps"), learners)
    counted: Columns = {"limits": lambda run: str(len(run["cost_limit"].iloc[0]))}
    yield "limits.md", "limits", markdown(recorded("limits"), counted | _CONTROLLED | _TIMED)
    ablated = _TARGETED | {"flag": columns.ablated} | _SCORED
    yield "targets.md", "target_ablations", markdown(recorded("target_ablations"), ablated)
    yield "backends.md", "transfer", markdown(recorded("transfer"), _TRANSFERRED)
    for name, table in _results():
        yield "results.md", name, table


def write() -> None:
    for page, name, table in tables():
        path = ROOT / "docs" / page
        before, marker, rest = path.read_text().partition(f"<!-- {name} -->\n")
        if not marker:
            raise SystemExit(f"{path} has no line <!-- {name} -->")
        path.write_text(before + marker + table + re.sub(r"\A(\|.*\n)*", "", rest))
