"""A verdict's episodes.csv, which has a row for each episode that it rests on."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from evo_jax.envs.rules import Rules
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError
from evo_jax.files import open_text, write_atomically, writing
from evo_jax.reports.formats import as_text
from evo_jax.verdicts.causes import fixed_values
from evo_jax.verdicts.sampling import Evidence

EPISODES = "episodes.csv"
_ROWS_AT_ONCE = 50_000

# Episodes with the seed whose policy played them, and its way of acting.
Listed = tuple[int, str, Episodes]


def _table(
    seed: int, acting: str, episodes: Episodes, rules: Rules, limit: float, fixed: list[str]
) -> pd.DataFrame:
    columns = {
        "id": episodes.ids,
        "reset_seed": episodes.reset_seeds,
        "seed": seed,
        "acting": acting,
        "return": episodes.returns,
        "cost": episodes.costs,
        "length": episodes.lengths,
        "violation": episodes.violations(limit).astype(int),
        "terminated": episodes.terminated.astype(int),
        "diverged": episodes.diverged.astype(int),
    }
    columns |= {f"cost/{name}": episodes.totals[:, i] for i, name in enumerate(rules.names)}
    values = dict(
        zip(sum(rules.constants, ()), [*episodes.constants.T, *episodes.labels.T], strict=True)
    )
    for key in fixed:
        column = pd.Series(values[key])
        columns[f"info/{key}"] = as_text(column) if key in rules.constants.labels else column
    if rules.by and rules.by not in fixed:
        columns[f"info/{rules.by}"] = as_text(pd.Series(episodes.groups))
    for key, values in zip(rules.followed, episodes.watched.transpose(1, 2, 0), strict=True):
        columns |= dict(zip((f"min/{key}", f"mean/{key}", f"max/{key}"), values, strict=True))
    return pd.DataFrame(columns)


def write_episodes(path: Path, parts: Sequence[Listed], rules: Rules, limit: float) -> None:
    """Write `parts` to the table `path`, a piece at a time."""

    def pieces() -> Iterator[str]:
        header, fixed = True, list(fixed_values(Episodes.joined([x for *_, x in parts]), rules))
        for seed, acting, episodes in parts:
            for first in range(0, len(episodes), _ROWS_AT_ONCE):
                rows = episodes[first : first + _ROWS_AT_ONCE]
                table = _table(seed, acting, rows, rules, limit, fixed)
                yield table.to_csv(index=False, header=header, float_format="%.9g")
                header = False

    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, pieces())


def write_listing(path: Path, evidence: Sequence[Evidence], rules: Rules, limit: float) -> None:
    """Write the episodes that a verdict on `evidence` rests on."""
    parts: list[Listed] = []
    for entry, noisy, mean in evidence:
        parts += [] if noisy is mean else [(entry.seed, "sampling", noisy.episodes)]
        parts.append((entry.seed, "mean_action", mean.episodes))
    write_episodes(path, parts, rules, limit)


def read_listing(path: Path) -> pd.DataFrame:
    """The table at `path`, with its costliest episodes first."""
    kinds = dict.fromkeys(("id", "seed", "length", "diverged"), int) | {
        "return": float,
        "cost": float,
    }
    try:
        with open_text(path) as text:
            table = pd.read_csv(text).dropna(how="all")[[*kinds, "acting"]].astype(kinds)
        sound = table["acting"].isin(["sampling", "mean_action"]) & table["id"].between(0, 10**9)
        if table.empty or not sound.all():
            raise ValueError("it does not list a verdict's episodes")
    except (ValueError, KeyError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}. Restore it from a copy.") from None
    return table.sort_values(["diverged", "cost", "return"], ascending=[False, False, True])
