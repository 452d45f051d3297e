"""Writes the report: one self-contained page, with its figures and tables as files beside it."""

import base64
import html
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from evo_jax.errors import InputError
from evo_jax.files import file_stem, write_atomically, writing
from evo_jax.logs import log
from evo_jax.report import figures, tables, tail_fits
from evo_jax.report.series import Series, group
from evo_jax.report.top_down import top_down
from evo_jax.runs.paths import is_navigation
from evo_jax.runs.stored import StoredRun

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } figure { margin: 2em 0 } figcaption, p { color: #444 }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3em .7em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
"""
_SHOWN_TABLES = {
    "results": (
        tables.final_results,
        "Final results",
        "Episodes of the last fifth of training: the mean across seeds, ± half the width of its "
        "95% confidence interval (Student's t), which one seed does not have.",
    ),
    "verdicts": (
        tables.verdicts,
        "Fresh episodes",
        "The episodes that each run's violation target was judged on, after training.",
    ),
    "ratios": (
        tables.ratios,
        "Return to violation ratio",
        f"Mean return / (violation rate + {tables.RATIO_OFFSET}) over all training episodes. "
        "Normalised ratios sum to 1 over a task's runs.",
    ),
    "tails": (
        tail_fits.tails,
        "Tail fits",
        "Kolmogorov-Smirnov distances on the costs above the mean, in the last fifth of training. "
        "Lower is better. Ties among whole-number costs raise both.",
    ),
    "fits": (
        tail_fits.fit_spreads,
        "Steadiness of the fit",
        "Standard deviations of the GPD that training used, over the epochs of the last fifth.",
    ),
    "times": (
        tables.times,
        "Training time",
        "Without compilation. Times compare only between runs on equally idle, like machines.",
    ),
}


def _figures(task: list[Series]) -> Iterator[tuple[str, Figure, str]]:
    bands = "Means across seeds, with a band of one standard deviation."
    yield "curves", figures.learning(task, tables.MEASURES), f"{bands} Dashes: limit and target."
    if columns := figures.risk_columns(task):
        yield "risk", figures.learning(task, columns), "EVO's mean cost plus its margin, and ν."
        yield "fit", figures.learning(task, tail_fits.FIT_COLUMNS), f"The cost's GPD. {bands}"
    if calibration := figures.calibration(task):
        bars = "Bars are 95% intervals across seeds. Points under the dashes meet their target."
        yield "calibration", calibration, bars
    yield "tail", figures.cost_tails(task), "Points are episodes, and dashes the cost limit."
    for number, series in enumerate(task if is_navigation(task[0].first.job.env) else [], 1):
        try:
            yield f"episodes-{number}", top_down(series), "Episodes from above."
        except InputError as error:
            log.warning("No picture of episodes for %s: %s", series.label, error)


def _as_html(table: pd.DataFrame) -> str:
    def number(value: float, column: str) -> str:
        return "" if pd.isna(value) else f"{value:.1%}" if "rate" in column else f"{value:.4g}"

    shown = table.drop(columns="task").assign(steps=table["steps"].map("{:,}".format))
    for column in table.select_dtypes(float):
        shown[column] = table[column].apply(number, column=column)
    for column in table.filter(like="_ci95"):
        widths = [f" ± {width}" if width else "" for width in shown.pop(column)]
        shown[column.removesuffix("_ci95")] += widths
    shown.columns = shown.columns.str.replace("_", " ")
    return f"<div>{shown.to_html(index=False, border=0, escape=True, justify='right')}</div>"


def _as_csv(table: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gains a quote."""
    table = table.assign(task=table["task"].str.replace(r"^(?=[=+\-@])", "'", regex=True))
    return table.to_csv(index=False, float_format="%.6g")


def write_report(runs: list[StoredRun], out: Path) -> Path:
    tasks = group(runs)
    collected: dict[str, list[pd.DataFrame]] = defaultdict(list)
    body = ["<h1>evo-jax report</h1>"]
    for name, task in tasks.items():
        body.append(f"<h2>{html.escape(name)}</h2>")
        collected["seeds"] += [tables.by_seed(series) for series in task]
        collected["curves"].append(tables.curves(task))
        for file, (make, title, note) in _SHOWN_TABLES.items():
            if len(table := make(task)):
                collected[file].append(table)
                body.append(f"<h3>{title}</h3><p>{note}</p>{_as_html(table)}")
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
        stem = file_stem(name)
        for kind, figure, caption in _figures(task):
            picture = figures.render(figure, "png")
            write_atomically(out / f"{stem}-{kind}.png", picture)
            figures.save(figure, out / f"{stem}-{kind}.pdf")
            source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
            image = f'<img alt="{kind}" src="{source}">'
            body.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
    for file, parts in collected.items():
        write_atomically(out / f"{file}.csv", _as_csv(pd.concat(parts)))
    head = f'<meta charset="utf-8"><title>evo-jax report</title><style>{_STYLE}</style>'
    page = out / "index.html"
    write_atomically(
        page, f'<!doctype html>\n<html lang="en">{head}\n' + "\n".join(body) + "</html>"
    )
    return page
