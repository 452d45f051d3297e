"""Tables as HTML, LaTeX and CSV. In each, users' text stays text."""

import re

import pandas as pd

from evo_jax.report.rounding import between, rounded

_LATEX = {"\\": r"\textbackslash{}", "±": r"$\pm$", "[": "{[}", "]": "{]}"}
_LATEX |= {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "*": "{*}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Each figure as text, joined with its interval."""
    shown = {}
    for name in (name for name in table if not re.search("_(ci95|low|high)$", name)):
        rate, values = "rate" in name, table[name]
        if f"{name}_low" in table:
            rows = zip(values, table[f"{name}_low"], table[f"{name}_high"], strict=True)
            cells = [between(*row, rate=rate) for row in rows]
        elif values.dtype.kind == "f":
            widths = table.get(f"{name}_ci95", [None] * len(table))
            cells = [rounded(*pair, rate=rate) for pair in zip(values, widths, strict=True)]
        else:
            cells = [f"{value:,}" if values.dtype.kind == "i" else str(value) for value in values]
        shown[name.replace("_", " ")] = cells
    return pd.DataFrame(shown)


def as_html(table: pd.DataFrame) -> str:
    shown = _shown(table.drop(columns="task", errors="ignore"))
    return f"<div>{shown.to_html(index=False, border=0, escape=True, justify='right')}</div>"


def as_latex(table: pd.DataFrame) -> str:
    """A `tabular`, for the booktabs package."""

    def line(cells: list[str]) -> str:
        escaped = ("".join(_LATEX.get(sign, sign) for sign in cell) for cell in cells)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", cell) for cell in escaped) + r" \\"

    shown = _shown(table)
    sides = "".join("l" if name in ("task", "run", "backend") else "r" for name in shown)
    head = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", line(list(shown)), r"\midrule"]
    rows = map(line, shown.to_numpy().tolist())
    return "\n".join([*head, *rows, r"\bottomrule", r"\end{tabular}", ""])


def as_csv(table: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gains a quote."""
    texts = table.columns.intersection(["task", "run"])
    quoted = {name: table[name].str.replace(r"^(?=[=+\-@])", "'", regex=True) for name in texts}
    return table.assign(**quoted).to_csv(index=False, float_format="%.6g")
