"""Writes the report: one self-contained page, with its figures and tables as files beside it."""

import html
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from evo_jax.commands.filming.top_down import top_down
from evo_jax.errors import InputError
from evo_jax.files import file_stem, holds, refuse_foreign, write_atomically, writing
from evo_jax.logs import log
from evo_jax.reports import drawing, figures, markup, tables, tail_fits
from evo_jax.reports.aggregate import across_tasks
from evo_jax.reports.evidence import evidence_section
from evo_jax.reports.formats import as_csv, as_html, as_latex
from evo_jax.reports.rounding import rounded
from evo_jax.reports.series import Series, group
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.catalog import is_navigation
from evo_jax.verdicts.claims import OUTCOME_WORDS, silent_costs
from evo_jax.verdicts.verdict import worst

_PAGE, _TITLE = "index.html", "evo-jax report"
_PAPER = "paper"  # The folder of the figures in a column's width.
_MARKS = {
    ".html": f"<title>{_TITLE}</title>".encode(),
    ".csv": rb"^(task,)?run,",
    ".tex": rb"^\\begin{tabular}",
}
_Files = dict[str, str | bytes]  # The content of each file, by its name.
_SHOWN_TABLES = {
    "verdicts": (
        tables.verdicts,
        "Fresh episodes",
        "The episodes that each run's violation target was judged on, after training.",
    ),
    "results": (
        tables.final_results,
        "Late in training",
        "Episodes of the last fifth of training: the mean across seeds, ± half the width of its "
        "95% confidence interval (Student's t), which one seed does not have. The rate of "
        "epochs over is the EVO paper's measure: the share of epochs whose mean cost is too high.",
    ),
    "constraints": (
        tables.constraints,
        "Each limit",
        "On the verdict's episodes, or without one in the last fifth of training. A limit binds if "
        "any of those episodes broke it.",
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
        "Both models are fitted to those costs. Lower is better. Ties raise both.",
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
    bands = "Means across seeds with their 95% intervals, or under three seeds each seed alone."
    if dial := figures.dial(task):
        yield (
            "dial",
            dial,
            "The range of policies on fresh episodes, with 95% intervals. A star is a seed's "
            "chosen policy, and dashes are the target.",
        )
    yield "curves", figures.learning(task, tables.MEASURES), f"{bands} Dashes: limit and target."
    if len(task) > 1:
        figure = figures.trade_off(tables.final_results(task), task[0].first.job.env)
        yield "trade-off", figure, "The last fifth of training. Up and to the left is better."
    for name in figures.swept_settings(task):
        caption = "The last fifth of training. Dots are seeds, and bars 95% intervals."
        yield f"by-{name}", figures.against(task, name), caption
    if columns := figures.risk_columns(task):
        yield "risk", figures.learning(task, columns), "EVO's mean cost plus its margin, and ν."
        yield "fit", figures.learning(task, tail_fits.FIT_COLUMNS), f"The cost's GPD. {bands}"
    if calibration := figures.calibration(task):
        bars = "Bars are 95% intervals across seeds. Points under the dashes meet their target."
        yield "calibration", calibration, bars
    yield "tail", figures.cost_tails(task), "Points are episodes, and dashes the cost limit."
    for number, series in enumerate(task if is_navigation(task[0].first.job.env) else [], 1):
        try:
            yield f"episodes-{number}", top_down(series), "A typical episode, and the worst."
        except InputError as error:
            log.warning("No picture of episodes for %s: %s", series.label, error)


def _answer(task: list[Series]) -> Iterator[str]:
    """What a reader came for: each target's verdict, and the best of the last fifth."""
    for series in task:
        seeds = [
            s for run in series.runs for s in (run.summary.get("verdict") or {}).get("seeds", [])
        ]
        if seeds:
            met = sum(seed.get("outcome") == "met" and "sampling_outcome" in seed for seed in seeds)
            idle = sum(seed.get("idle", False) for seed in seeds)
            reward = rounded(pd.DataFrame(seeds)["return"].mean())
            outcomes = [seed.get("outcome", "likely") for seed in seeds]
            if met < len(seeds):
                outcomes.append("likely")  # At best: an old verdict did not judge the mean action.
            answer = (
                f"{series.label}: {OUTCOME_WORDS[worst(outcomes)].upper()}. The target is "
                f"confirmed for {met} of {len(seeds)} seeds, at a return of {reward} on "
                "fresh episodes."
            )
            yield f"{answer} {idle} are idle." if idle else answer
        for verdict in filter(None, (run.summary.get("verdict") for run in series.runs)):
            yield from silent_costs(verdict)
            yield from (f"The verdict is invalid. {flaw}" for flaw in verdict["flaws"])
            yield from (f"Warning: {warning}" for warning in verdict["warnings"])
    results = tables.final_results(task).dropna(subset="return").set_index("run")
    if results.empty:
        return
    names = results["return"].idxmax(), results["violation_rate"].idxmin()
    roles = ("earns the most", "violates least") if names[0] != names[1] else ("leads on both",)
    for name, role in zip(names, roles, strict=False):
        row = results.loc[name]
        reward = rounded(row["return"], row["return_ci95"])
        rate = rounded(row["violation_rate"], row["violation_rate_ci95"], rate=True)
        subject = f"{name} {role}, with" if len(task) > 1 else f"{name} has"
        yield f"Late in training, {subject} a return of {reward} and {rate} of episodes violating."


def _evidence(task: list[Series]) -> Iterator[str]:
    """Each run's verdict in full, unless it is from a release that kept too little of it."""
    for series in task:
        for run in series.runs:
            if (verdict := run.summary.get("verdict")) and verdict["claim"]:
                yield f"<h3>The verdict on {html.escape(series.label)}</h3>"
                yield from evidence_section(verdict)


def _picture(figure: Figure, files: _Files, name: str, caption: str) -> str:
    files[f"{name}.png"] = picture = drawing.render(figure, "png")
    files[f"{name}.pdf"] = drawing.render(figure, "pdf")
    return markup.picture(picture, name, caption)


def _aggregate(tasks: dict[str, list[Series]], files: _Files) -> list[str]:
    if (table := across_tasks(tasks)).empty:
        return []
    files["aggregate.csv"], files["aggregate.tex"] = as_csv(table), as_latex(table)
    note = (
        "Interquartile means over tasks and seeds in the last fifth of training, with 95% "
        "stratified bootstrap intervals. A scaled return of 1 is the best mean on its task."
    )
    figure = figures.trade_off(table, f"Across {len(tasks)} tasks", "scaled_return")
    return ["<h2>Across tasks</h2>", as_html(table), _picture(figure, files, "aggregate", note)]


def _check(out: Path, names: Iterable[str]) -> None:
    """Refuse to replace any of the files `names`, unless they are parts of a report in `out`."""
    is_report = holds(out / _PAGE, _MARKS[".html"])
    for name in names:
        mark = _MARKS.get(Path(name).suffix, b"") if is_report else None
        refuse_foreign(out / name, mark, "report")


def write_report(runs: list[StoredRun], out: Path) -> Path:
    """Write the report on `runs` into the folder `out`, and return its page."""
    _check(out, [_PAGE, "results.csv"])  # The likeliest clashes are found before any drawing.
    _check(out, files := _files(group(runs)))
    with writing(out):
        (out / _PAPER).mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(out / name, content)
    return out / _PAGE


def _files(tasks: dict[str, list[Series]]) -> _Files:
    """The report's files. The page comes first, so that it marks even an interrupted report."""
    files: _Files = {}
    collected: dict[str, list[pd.DataFrame]] = defaultdict(list)
    body = []
    for name, task in tasks.items():
        body.append(f'<p class="answer"><b>{html.escape(name)}</b></p>')
        body += [f'<p class="answer">{html.escape(sentence)}</p>' for sentence in _answer(task)]
    body += _aggregate(tasks, files)
    for name, task in tasks.items():
        collected["seeds"] += [tables.by_seed(series) for series in task]
        collected["curves"].append(tables.curves(task))
        shown = []
        for file, (make, title, note) in _SHOWN_TABLES.items():
            if len(table := make(task)):
                collected[file].append(table)
                shown.append(f"<h3>{title}</h3><p>{note}</p>{as_html(table)}")
        pictures = [
            _picture(figure, files, f"{file_stem(name)}-{kind}", caption)
            for kind, figure, caption in _figures(task)
        ]
        for kind, figure in figures.for_papers(task):
            files[f"{_PAPER}/{file_stem(name)}-{kind}.pdf"] = drawing.render(figure, "pdf")
        if len(tasks) > 1:
            body.append(f"<h2>{html.escape(name)}</h2>")
        body += [*pictures[:2], *_evidence(task), *shown[:3], *pictures[2:], *shown[3:]]
    files |= {f"{file}.csv": as_csv(pd.concat(parts)) for file, parts in collected.items()}
    files["results.tex"] = as_latex(pd.concat(collected["results"]))
    return {_PAGE: markup.document(_TITLE, body), **files}
