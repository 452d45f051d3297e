"""Formats result tables as HTML, LaTeX and CSV, escaping user-supplied text such as run names."""

import re

import pandas as pd

from evo_jax.reports.rounding import between, rounded
from evo_jax.verdicts.claims import OUTCOME_WORDS

_LATEX = {"\\": r"\textbackslash{}", "±": r"$\pm$", "[": "{[}", "]": "{]}"}
_LATEX |= {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "*": "{*}"}
_LATEX |= {char: f"\\{char}" for char in "&%$#_{}"}


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Convert every cell to text, merging each column with the columns of its interval.

    The interval of the column `x` is either `x_ci95`, a half-width, or `x_low` and `x_high`.
    """
    shown = {}
    for name in (name for name in table if not re.search("_(ci95|low|high)$", name)):
        is_rate, values = "rate" in name, table[name]
        if f"{name}_low" in table:
            rows = zip(values, table[f"{name}_low"], table[f"{name}_high"], strict=True)
            cells = [between(*row, rate=is_rate) for row in rows]
        elif values.dtype.kind == "f":
            widths = table.get(f"{name}_ci95", [None] * len(table))
            cells = [rounded(*pair, rate=is_rate) for pair in zip(values, widths, strict=True)]
        elif name == "outcome":
            cells = [OUTCOME_WORDS[value] for value in values]
        else:
            cells = [f"{value:,}" if values.dtype.kind == "i" else str(value) for value in values]
        shown[name.replace("_", " ")] = cells
    return pd.DataFrame(shown)


def as_html(table: pd.DataFrame) -> str:
    """Return `table` as HTML with rounded numbers, leaving out the `task` column."""
    shown = _formatted(table.drop(columns="task", errors="ignore"))
    return f"<div>{shown.to_html(index=False, border=0, escape=True, justify='right')}</div>"


def as_latex(table: pd.DataFrame) -> str:
    """Return `table` as a LaTeX `tabular` with rounded numbers. It needs the booktabs package."""

    def line(cells: list[str]) -> str:
        escaped = ("".join(_LATEX.get(char, char) for char in cell) for cell in cells)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", cell) for cell in escaped) + r" \\"

    shown = _formatted(table)
    alignments = "".join("l" if name in ("task", "run", "backend") else "r" for name in shown)
    head = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", line(list(shown)), r"\midrule"]
    rows = map(line, shown.to_numpy().tolist())
    return "\n".join([*head, *rows, r"\bottomrule", r"\end{tabular}", ""])


def as_text(cells: pd.Series) -> pd.Series:
    """Users' text for a CSV file, with an apostrophe before any that looks like a formula."""
    texts = cells.fillna("").astype(str)
    is_number = pd.to_numeric(texts, errors="coerce").notna()
    return texts.where(is_number, texts.str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True))


def as_csv(table: pd.DataFrame) -> str:
    """Return `table` as CSV, with six significant digits."""
    quoted = {name: as_text(table[name]) for name in table.columns.intersection(["task", "run"])}
    return table.assign(**quoted).to_csv(index=False, float_format="%.6g")
