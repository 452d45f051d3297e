"""A verdict as evidence: the page that `verify` writes, and the same section of a run's report."""

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from evo_jax.envs.rules import Rules
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.table import Episodes
from evo_jax.reports import markup
from evo_jax.reports.drawing import GUIDE, grid, plain, render
from evo_jax.reports.trace import Beside, trace
from evo_jax.verdicts import claims
from evo_jax.verdicts.causes import fixed_values
from evo_jax.verdicts.claims import Json, amount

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
    yield markup.table(claims.bound_rows(mean))
    sentences = (
        *claims.causes(mean),
        *claims.excess(claims.worse_way(verdict)),
        *claims.watched(mean),
        *claims.comparison(verdict),
        *claims.roughness(verdict),
        *claims.idleness(verdict),
    )
    yield from map(markup.paragraph, sentences)
    yield _facts(verdict)
    yield markup.table(claims.group_rows(mean, _MOST_GROUPS))


def _draw_survival(
    axes: Axes, samples: np.ndarray, limit: float, target: float, sign: int = 1
) -> None:
    """The share of `samples` that are at least each x, or with a `sign` of -1 at most."""
    values, first = np.unique(np.sort(sign * samples[np.isfinite(samples)]), return_index=True)
    # The worst are all drawn, and the others ever more thinly.
    places = np.geomspace(1, max(len(values), 1), _CURVE_POINTS).round().astype(int)
    shown = np.unique(len(values) - places)[: len(values)]
    shares = 1 - first[shown] / len(samples)
    axes.plot(sign * values[shown], shares, ".-", drawstyle="steps-pre", markersize=4)
    axes.axvline(limit, **GUIDE)
    axes.axhline(target, **GUIDE)
    axes.set(
        ylabel=f"Episodes with at {'least' if sign > 0 else 'most'} x",
        yscale="log",
        ylim=(min(0.5 / len(samples), target / 2), 1.5),
    )
    axes.yaxis.set(
        major_formatter=FuncFormatter(lambda rate, _: f"{100 * rate:g}%"), minor_formatter=""
    )


def _distributions(verdict: Json, episodes: Episodes, rules: Rules) -> Figure:
    panels = []
    if (limit := verdict["cost_limit"]) is not None:
        named = isinstance(limit, dict)
        label = "Largest share of a limit, x" if named else "Episode cost x"
        panels.append((label, rules.own_cost(np, episodes.totals), 1.0 if named else limit, 1))
    for key, low, high in rules.bounds.ends:
        least, _, most = episodes.watched[:, rules.followed.index(key)].T
        panels += [] if low is None else [(f"Lowest {key} in an episode, x", least, low, -1)]
        panels += [] if high is None else [(f"Highest {key} in an episode, x", most, high, 1)]
    figure, (*others, returns) = grid("", len(panels) + 1)
    for axes, (label, samples, end, sign) in zip(others, panels, strict=True):
        _draw_survival(axes, samples, end, verdict["target"], sign)
        axes.set_xlabel(plain(label))
    low, high = episodes.returns.min(), episodes.returns.max()
    margin = max(1e-6 * max(abs(low), abs(high)), 1e-9)
    returns.hist(episodes.returns, np.linspace(low - margin, high + margin, 31).tolist())
    returns.set(xlabel="Return", ylabel="Episodes")
    returns.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def _causes(verdict: Json, episodes: Episodes, rules: Rules) -> list[str]:
    """A figure of the episodes by the two fixed numbers that best predict a violation."""
    causes = [one for one in verdict["mean_action"]["causes"] if not isinstance(one["low"], str)]
    if not (causes and causes[0]["clear"]):
        return []
    values, first = fixed_values(episodes, rules), causes[0]
    violated = episodes.violations(1.0 if rules.names else verdict["cost_limit"])
    up = causes[1]["key"] if causes[1:] else None
    x, y = values[first["key"]], values[up] if up else episodes.returns
    figure, (axes,) = grid("Which plants fail", 1)
    figure.set_figheight(4.2)
    axes.axvspan(first["low"], first["high"], color="C3", alpha=0.08)
    for rows, style, label in ((~violated, ".C0", "Safe"), (violated, "xC3", "Violated")):
        axes.plot(x[rows][:_CURVE_POINTS], y[rows][:_CURVE_POINTS], style, label=label)
    axes.set(xlabel=plain(first["key"]), ylabel=plain(up or "Return"))
    figure.legend(loc="outside right center", frameon=False)
    caption = f"Each mark is an episode. {next(claims.causes({'causes': [first]}))}"
    return [markup.picture(render(figure, "png"), "Which plants fail", caption)]


def trace_section(
    worst: Episodes, recording: Recording, limit: float, beside: Beside | None
) -> str:
    """The `recording` of the `worst` episode, as a section of the page."""
    assert recording.episode is not None
    title = f"Episode {worst.ids[0]}: return {recording.returns[-1]:.4g}"
    title += "" if recording.episode.resembles(worst) else ", not as in the verdict"
    png = render(trace(recording, title, limit, beside), "png")
    return (
        f"<h2>The worst episode</h2>{markup.picture(png, title, 'It was played again for this.')}"
    )


def evidence_page(
    verdict: Json, episodes: Episodes, rules: Rules, sections: Iterable[str] = ()
) -> str:
    """The page for a `verdict`, with any more `sections`. `episodes` are its mean action's."""
    worst = episodes[episodes.worst_first()[:_WORST_SHOWN]]
    rows = [
        [str(one), str(seed), amount(reward), "blew up" if blown else f"{cost:.4g}", str(length)]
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
    png = render(_distributions(verdict, episodes, rules), "png")
    body = [
        *evidence_section(verdict),
        "<h2>The episodes</h2>",
        markup.picture(png, "Costs and returns", "Dashes are limits, bounds and the target."),
        *_causes(verdict, episodes, rules),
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
