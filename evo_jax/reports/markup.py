"""The pieces of a self-contained HTML page. Every text that they are given is escaped."""

import base64
from collections.abc import Iterable
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } figure { margin: 2em 0 } figcaption, p { color: #444 }
p, dd, li { overflow-wrap: anywhere } p.answer { color: #000; font-size: 1.15em }
p.met, p.likely, p.missed, p.invalid, p.warning { color: #000;
  padding: .5em .8em; border-left: 6px solid }
p.met, p.likely, p.missed, p.invalid { font-size: 1.15em }
p.met { border-color: #2e7d32; background: #edf7ee }
p.likely, p.warning { border-color: #b26a00; background: #fff6e5 }
p.missed, p.invalid { border-color: #c62828; background: #fdeeee }
div { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3em .5em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .3em 1.2em }
dt { color: #444 } dd { margin: 0 }
"""


def paragraph(text: str, kind: str = "") -> str:
    """A paragraph of the class `kind`."""
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def table(rows: list[list[str]]) -> str:
    """A table whose first row is its heading. No rows give nothing."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    return f"<div><table><tr>{'</tr><tr>'.join(lines)}</tr></table></div>" if rows else ""


def picture(png: bytes, name: str, caption: str) -> str:
    """A figure that holds its own image."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{escape(name)}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def document(title: str, body: Iterable[str]) -> str:
    """A whole page, with `title` as its first heading."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    lines = "\n".join([f"<h1>{escape(title)}</h1>", *body])
    return f'<!doctype html>\n<html lang="en">{head}\n{lines}</html>'
