"""The figures of learning and of the cost's tail."""

import itertools
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from evo_jax.reports.drawing import GUIDE, for_a_paper, grid, plain, risk_axis
from evo_jax.reports.series import Series
from evo_jax.reports.tables import EPOCHS_OVER, MEASURES, by_seed, curve, seed_curves, verdicts
from evo_jax.reports.tail_fits import tail_fits
from evo_jax.verdicts import choice
from evo_jax.verdicts.statistics import half_width

_TITLES = {
    "return": "Return",
    "cost": "Episode cost",
    "violation_rate": "Episodes over the limit",
    "risk_boundary": "Risk boundary",
    "nu": "Exploitation range ν",
    "tail_shape": "GPD shape ξ",
    "tail_scale": "GPD scale σ",
    "margin": "Margin",
    EPOCHS_OVER: "Epochs over the limit",
}
_COLOURS = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]
_FEWEST_SEEDS = 3  # Two give an interval that is thirteen times as wide as they are apart.
_RARE = 0.02  # Under this target, a linear axis would show the rate as 0.


def _method(series: Series) -> dict[str, str]:
    seeds = f"{len(series.seeds)} seed{'s' * (len(series.seeds) > 1)}"
    return {"seeds": seeds, "steps": f"{series.steps:,} steps", "on": f"on {series.first.backend}"}


def _shared_method(task: list[Series]) -> dict[str, str]:
    first, *others = map(_method, task)
    return {key: text for key, text in first.items() if all(one[key] == text for one in others)}


def _heading(task: list[Series], subject: str = "") -> str:
    """A figure's title. It has what all runs share, so that their labels can be short."""
    shared = ", ".join(_shared_method(task).values())
    title = f"{task[0].first.job.env}: {subject}" if subject else task[0].first.job.env
    return f"{title} ({shared})" if shared else title


def _label(series: Series, task: list[Series]) -> str:
    own = [text for key, text in _method(series).items() if key not in _shared_method(task)]
    name = re.sub(r" (total_steps|backend)=\S+", "", series.label)  # `own` says these.
    return plain(", ".join([name, *own]))


def draw_curves(axes: Axes, task: list[Series], column: str) -> None:
    for index, series in enumerate(task):
        if column not in series.first.metrics:
            continue
        points, colour = curve(series, column), _COLOURS[index % len(_COLOURS)]
        steps, mean, width = points["steps"], points["mean"], points["ci95"]
        label, marker = _label(series, task), "o" if len(points) < 3 else None
        axes.plot(steps, mean, color=colour, label=label, linewidth=1.4, marker=marker)
        if len(series.seeds) >= _FEWEST_SEEDS:
            band = steps, mean - width, mean + width
            axes.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
        elif len(series.seeds) > 1:
            axes.plot(seed_curves(series, column), color=colour, alpha=0.5, linewidth=0.5)
    hypers = [series.first.job.hyper for series in task]
    if column in ("cost", "risk_boundary"):
        for limit in {hyper.cost_limit for hyper in hypers}:
            axes.axhline(limit, **GUIDE)
    if column == "violation_rate":
        targets = set(filter(None, (series.first.job.violation_target for series in task)))
        for target in targets:
            axes.axhline(target, **GUIDE)
        if min(targets, default=1) < _RARE:
            axes.set_yscale(
                "symlog", linthresh=10 ** np.floor(np.log10(min(targets))), linscale=0.6
            )
        axes.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.02))
    if column not in ("return", "tail_shape") and axes.dataLim.y0 < np.inf:
        axes.set_ylim(bottom=0)
    named = column == "cost" and any(series.first.job.limits for series in task)
    axes.set(
        title="Largest share of a limit" if named else _TITLES[column],
        xlabel="Steps",
        xlim=(0, None),
    )
    axes.xaxis.set(major_formatter=EngFormatter(sep=""), major_locator=MaxNLocator(5))


def draw_tail(axes: Axes, task: list[Series]) -> None:
    axes.set(xlabel="Episode cost x", ylabel="P(cost ≥ x)")
    floors: list[float] = []
    for index, series in enumerate(task):
        if fits := tail_fits(series.table("final_episodes")):
            colour, peaks = _COLOURS[index % len(_COLOURS)], fits.peaks
            values, first = np.unique(peaks, return_index=True)
            seen, name = fits.share * (1 - first / len(peaks)), _label(series, task)
            axes.plot(values, seen, ".", color=colour, markersize=3, label=name * (len(task) > 1))
            x = np.linspace(fits.models["GPD"].support()[0], peaks[-1], 200)
            for (name, model), style in zip(fits.models.items(), "-:", strict=True):
                label = f"{name}, KS {fits.distance(name):.3f}" if len(task) == 1 else name
                survival = fits.share * model.sf(x)
                axes.plot(x, survival, style, color=colour, label=None if floors else label)
            floors.append(fits.share / len(peaks) / 3)
            axes.axvline(series.first.job.hyper.cost_limit, **GUIDE)
    if floors:
        axes.set(yscale="log", ylim=(min(floors), 1))
        models = axes.get_lines()[1:3]  # The figure's own legend names the runs.
        axes.legend(handles=models, frameon=False, fontsize="small", loc="upper right")
    else:
        axes.text(0.5, 0.5, "Too few costly episodes to fit", ha="center", transform=axes.transAxes)


def learning(task: list[Series], columns: tuple[str, ...], tail: bool = False) -> Figure:
    """Lines are means across seeds, bands their 95% intervals, and dashes the limit or target."""
    # Short labels stand side by side.
    across = max(
        min(len(task), 30 * len(columns) // max(len(_label(s, task)) + 6 for s in task)), 1
    )
    figure, axes = grid(_heading(task), len(columns) + tail, -(-len(task) // across))
    for one, column in zip(axes, columns, strict=False):
        draw_curves(one, task, column)
    if tail:
        draw_tail(axes[-1], task)
        axes[-1].set_title("Cost tail, last fifth")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", frameon=False, ncols=across)
    return figure


def swept_settings(task: list[Series]) -> list[str]:
    """The numeric settings that differ between runs which are otherwise alike."""
    names = {name: None for series in task for name in series.varied}
    return [name for name in names if any(len(line) > 1 for line in _lines(task, name).values())]


def _lines(task: list[Series], name: str) -> dict[str, list[tuple[float, Series]]]:
    """The series that have a number for the setting `name`, by what else sets them apart."""
    lines: dict[str, list[tuple[float, Series]]] = {}
    for series in task:
        value = series.first.job.settings().get(name)
        if name in series.varied and type(value) in (int, float):
            rest = series.label.replace(f" {name}={series.varied[name]}", "")
            lines.setdefault(rest, []).append((value, series))  # type: ignore[arg-type]
    return {rest: sorted(line, key=lambda pair: pair[0]) for rest, line in lines.items()}


def draw_against(axes: Axes, task: list[Series], name: str, column: str) -> None:
    """The last fifth's `column` against the setting `name`. Dots are seeds, and bars intervals."""
    values: list[float] = []
    for index, (label, line) in enumerate(_lines(task, name).items()):
        colour, x = _COLOURS[index % len(_COLOURS)], [value for value, _ in line]
        seeds = [by_seed(series)[column].dropna() for _, series in line]
        widths = [half_width(one) if len(one) >= _FEWEST_SEEDS else np.nan for one in seeds]
        means = [one.mean() for one in seeds]
        axes.errorbar(x, means, np.array(widths), color=colour, label=plain(label), capsize=2)
        for value, one in zip(x, seeds, strict=True):
            axes.plot([value] * len(one), one, ".", color=colour, alpha=0.5, markersize=4)
        values += x
    if 0 < 20 * min(values) <= max(values):
        axes.set_xscale("log")
    if column.endswith("rate"):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(max(axes.get_ylim()[0], -0.02), min(axes.get_ylim()[1], 1.02))
    axes.set(title=_TITLES[column], xlabel=plain(name))


def against(task: list[Series], name: str) -> Figure:
    """Each result against a swept setting."""
    figure, axes = grid(_heading(task), 4, len(_lines(task, name)), across=4)
    for one, column in zip(axes, (*MEASURES, EPOCHS_OVER), strict=True):
        draw_against(one, task, name, column)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def for_papers(task: list[Series]) -> Iterator[tuple[str, Figure]]:
    """The main panels by name, each as a figure of its own in a column's width."""
    for column in MEASURES:
        yield column, for_a_paper(partial(draw_curves, task=task, column=column))
    yield "tail", for_a_paper(partial(draw_tail, task=task))
    for name, column in itertools.product(swept_settings(task), (*MEASURES, EPOCHS_OVER)):
        draw = partial(draw_against, task=task, name=name, column=column)
        yield f"{column}-by-{name}", for_a_paper(draw)


def risk_columns(task: list[Series]) -> tuple[str, ...]:
    """EVO's own columns, if any run has them."""
    columns = ("risk_boundary", "nu")
    return columns if any(set(columns) <= set(one.first.metrics) for one in task) else ()


def overview(task: list[Series]) -> Figure:
    return learning(task, MEASURES + risk_columns(task), tail=True)


def cost_tails(task: list[Series]) -> Figure:
    figure, axes = grid(_heading(task, "cost tail, last fifth"), len(task))
    for one, series in zip(axes, task, strict=True):
        draw_tail(one, [series])
        one.set_title(_label(series, task), fontsize="small")
    return figure


def calibration(task: list[Series]) -> Figure | None:
    """Achieved against requested rate, if runs differ in their target. A family shares a line."""
    judged = verdicts(task)
    if judged.empty or judged["target_rate"].nunique() < 2:
        return None
    lines = judged.groupby(judged["run"].map({series.label: series.family for series in task}))
    title = f"{task[0].first.job.env}: fresh episodes after training"
    figure, axes = grid(title, 2, len(lines))
    for index, (name, rows) in enumerate(lines):
        rows, colour = rows.sort_values("target_rate"), _COLOURS[index % len(_COLOURS)]
        seeds = " or ".join(map(str, sorted(set(rows["seeds"]))))
        steps, backend = rows[["steps", "backend"]].iloc[0]
        label = plain(f"{name}: {seeds} seeds, {steps:,} steps, {backend} back end")
        for one, column in zip(axes, ("violation_rate", "return"), strict=True):
            points = rows["target_rate"], rows[column], rows[f"{column}_ci95"]
            one.errorbar(*points, color=colour, label=label, marker="o", capsize=3)
            one.set(title=_TITLES[column], xlabel="Violation target")
            one.xaxis.set_major_formatter(PercentFormatter(1))
    axes[0].axline((0, 0), slope=1, **GUIDE)
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    axes[0].set(xlim=(0, None), ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return figure


def dial(task: list[Series]) -> Figure | None:
    """Return against violation rate along each seed's dial, if any run has one."""
    dialled = [series for series in task if series.first.summary.get("dial")]
    if not dialled:
        return None
    figure, (axes,) = grid(_heading(dialled), 1, len(dialled))
    figure.set_figheight(4.5 + 0.22 * len(dialled))
    for index, series in enumerate(dialled):
        style: dict[str, Any] = {"color": _COLOURS[index % len(_COLOURS)], "linewidth": 0.8}
        label = _label(series, dialled)
        for seed in (seed for run in series.runs for seed in run.summary.get("dial", [])):
            points = pd.DataFrame(seed["points"])
            rates, returns = points["violation_rate"], points["return"]
            spans = np.abs(np.stack(points["violation_interval"].tolist()).T - rates.to_numpy())
            axes.errorbar(
                rates, returns, points["return_half_width"], spans, ".", alpha=0.4, **style
            )
            x, episodes = points["position"].to_numpy(), points["episodes"].to_numpy()
            errors = (points["return_half_width"].fillna(0).to_numpy() / 2) ** 2
            line = choice.curve(
                x, episodes, rates.to_numpy() * episodes, returns.to_numpy(), errors
            )
            # Beyond the last violation that was seen, the line would show only a lack of episodes.
            seen = np.append(x[rates > 0], seed["position"])
            shown = (line.positions >= seen.min()) & (line.positions <= seen.max())
            smooth = np.minimum(np.exp(line.log_rate), 1), line.returns
            axes.plot(*(y[shown] for y in smooth), label=label, **style)
            chosen = (np.interp(seed["position"], line.positions, y) for y in smooth)
            axes.plot(*chosen, "*", markersize=13, **style)
            label = ""
        axes.axvline(series.first.job.violation_target or 0, **GUIDE)
    risk_axis(axes, min(series.first.job.violation_target or 1 for series in dialled))
    axes.set(ylabel="Return")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def trade_off(table: pd.DataFrame, title: str, measure: str = "return") -> Figure:
    """`measure` against the violation rate, with a point and its 95% intervals for each row."""

    def bars(row: pd.Series, name: str) -> np.ndarray:
        width = row.get(f"{name}_ci95")
        if width is None:
            return np.abs([[row[name] - row[f"{name}_low"]], [row[f"{name}_high"] - row[name]]])
        return np.full((2, 1), width)

    figure, (axes,) = grid(title, 1)
    figure.set_size_inches(9, max(4, 0.24 * len(table) + 0.8))
    for index, (_, row) in enumerate(table.iterrows()):
        point = row["violation_rate"], row[measure], bars(row, measure), bars(row, "violation_rate")
        style = {"color": _COLOURS[index % len(_COLOURS)], "marker": "osD^v"[index % 5]}
        axes.errorbar(*point, label=plain(row["run"]), linestyle="", elinewidth=0.8, **style)
    label = measure.replace("_", " ").capitalize()
    axes.set(
        xlabel=_TITLES["violation_rate"], ylabel=label, xlim=(0, min(axes.get_xlim()[1], 1.02))
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return figure
