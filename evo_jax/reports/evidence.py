"""A verdict as evidence: the page that `verify` writes, and the same section of a run's report."""

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from evo_jax.episodes.table import Episodes
from evo_jax.reports import markup
from evo_jax.reports.drawing import GUIDE, grid, render
from evo_jax.verdicts import claims
from evo_jax.verdicts.claims import Json

_MOST_GROUPS, _WORST_SHOWN, _CURVE_POINTS = 50, 5, 2000


def _test(verdict: Json) -> str:
    if verdict["test"] == "fixed":
        return f"Exactly {verdict['max_episodes']:,} episodes, with Clopper and Pearson's bound."
    return (
        f"Sequential, with a budget of {verdict['max_episodes']:,} episodes. The chance of a wrong "
        '"met" is at most 5%, wherever it stops and however often it is continued.'
    )


def _identity(thing: Json) -> list[str]:
    """A line for each file of an environment or a controller, and one for its packages."""
    files = [f"{name} (SHA-256 {sha256[:16]})" for name, sha256 in thing.get("files", {}).items()]
    packages = ", ".join(f"{name} {version}" for name, version in thing.get("packages", {}).items())
    return [thing["package"]] if "package" in thing else [*files, *filter(None, [packages])]


def _facts(verdict: Json) -> str:
    environment, seeds = verdict["environment"], verdict["seeds"]
    hashes = [
        f"seed {s['seed']}: {s['sha256']}" if len(seeds) > 1 else s["sha256"]
        for s in seeds
        if s["sha256"]
    ]
    facts = {
        "Limit": [claims.limits(verdict)],
        "Target": [f"at most {100 * verdict['target']:g}% of episodes over the limit"],
        "95% upper bound": [claims.percent(claims.highest_bound(verdict))],
        "Test": [_test(verdict)],
        "Environment": [
            f"{claims.with_arguments(environment)}, on the {environment['backend']} back end"
        ],
        "Its code and data": _identity(environment),
        "Controller": [claims.with_arguments(verdict["controller"])],
        "Its files and packages": _identity(verdict["controller"]),
        "Its SHA-256": hashes,
        "Checks": verdict["checks"],
        "Judged by": [f"evo-jax {environment['evo_jax']}"],
    }
    rows = (
        f"<dt>{name}</dt><dd>{'<br>'.join(map(escape, lines))}</dd>"
        for name, lines in facts.items()
        if lines
    )
    command = f"<dt>To repeat it</dt><dd><code>{escape(verdict['command'])}</code></dd>"
    return f"<dl>{''.join(rows)}{command}</dl>"


def evidence_section(verdict: Json) -> Iterator[str]:
    """The claim, what qualifies it, its figures, and how to repeat it."""
    word = claims.OUTCOME_WORDS[verdict["outcome"]].upper()
    yield markup.paragraph(f"{word}. {verdict['claim']}", verdict["outcome"])
    for sentence in (*claims.silent_costs(verdict), *verdict["flaws"], *verdict["warnings"]):
        yield markup.paragraph(sentence, "warning")
    if verdict["approximate"]:
        yield markup.paragraph("This simulator only approximates the task's physics.", "warning")
    mean = verdict["mean_action"]
    yield markup.table(claims.verdict_rows(verdict))
    yield markup.table(claims.constraint_rows(mean))
    sentences = (
        *claims.excess(claims.worse_way(verdict)),
        *claims.watched(mean),
        *claims.comparison(verdict),
        *claims.idleness(verdict),
    )
    yield from map(markup.paragraph, sentences)
    yield _facts(verdict)
    yield markup.table(claims.group_rows(mean, _MOST_GROUPS))


def _distributions(verdict: Json, episodes: Episodes) -> Figure:
    figure, (costs, returns) = grid("", 2)
    named = isinstance(verdict["cost_limit"], dict)
    values, first = np.unique(np.sort(episodes.costs), return_index=True)
    # The costliest are all drawn, and the others ever more thinly.
    shown = np.unique(len(values) - np.geomspace(1, len(values), _CURVE_POINTS).round().astype(int))
    costs.plot(
        values[shown], 1 - first[shown] / len(episodes), ".-", drawstyle="steps-pre", markersize=4
    )
    costs.axvline(1.0 if named else verdict["cost_limit"], **GUIDE)
    costs.axhline(verdict["target"], **GUIDE)
    costs.set(
        xlabel="Largest share of a limit, x" if named else "Episode cost x",
        ylabel="Episodes with at least x",
        yscale="log",
        ylim=(min(0.5 / len(episodes), verdict["target"] / 2), 1.5),
    )
    costs.yaxis.set(
        major_formatter=FuncFormatter(lambda rate, _: f"{100 * rate:g}%"), minor_formatter=""
    )
    low, high = episodes.returns.min(), episodes.returns.max()
    margin = max(1e-6 * max(abs(low), abs(high)), 1e-9)
    returns.hist(episodes.returns, np.linspace(low - margin, high + margin, 31).tolist())
    returns.set(xlabel="Return", ylabel="Episodes")
    returns.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def evidence_page(verdict: Json, episodes: Episodes, sections: Iterable[str] = ()) -> str:
    """The page for a `verdict`, with any more `sections`. `episodes` are its mean action's."""
    worst = episodes[episodes.worst_first()[:_WORST_SHOWN]]
    rows = [
        [str(one), str(seed), f"{reward:.2f}", "blew up" if blown else f"{cost:.4g}", str(length)]
        for one, seed, reward, cost, length, blown in zip(
            worst.ids,
            worst.reset_seeds,
            worst.returns,
            worst.costs,
            worst.lengths,
            worst.diverged,
            strict=True,
        )
    ]
    png = render(_distributions(verdict, episodes), "png")
    body = [
        *evidence_section(verdict),
        "<h2>The episodes</h2>",
        markup.picture(png, "Costs and returns", "Dashes are the limit and the target."),
        markup.paragraph("These cost the most. `evo-jax replay` shows any of them step by step."),
        markup.table([["episode", "reset seed", "return", "cost", "steps"], *rows]),
        *sections,
        "<h2>What this does not show</h2>",
        markup.paragraph(
            "The verdict is about this simulator, with the starts that its reset draws. It says "
            "nothing of a real plant that behaves otherwise, or of what the cost leaves out."
        ),
    ]
    return markup.document("Verdict", body)
