"""What all figures share. None of it leaves a change in Matplotlib's global state."""

import io
import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evo_jax.files import write_atomically

GUIDE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
COLUMN_INCHES = 3.25  # As at ICML, and a little under IEEE's.
_PAPER_STYLE: Any = {"font.size": 8, "legend.fontsize": 7}
_LEGEND_WIDTH = 52  # In characters.


def render(figure: Figure, kind: str, **options: Any) -> bytes:
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default, which is Type 3.
        figure.savefig(content, format=kind, dpi=130, **options)
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, render(figure, path.suffix[1:]))


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows itself in a notebook, without pyplot."""
        return render(self, "png")


def plain(text: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def grid(
    title: str, panels: int, legend_rows: int = 0, across: int = 3
) -> tuple[Figure, list[Axes]]:
    columns = min(panels, across)
    rows = -(-panels // columns)
    size = (max(3.9 * columns, 7.0), 3.1 * rows + 0.4 + 0.22 * legend_rows)
    figure = _Figure(figsize=size, layout="constrained")
    figure.suptitle(plain(title))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def for_a_paper(draw: Callable[[Axes], None]) -> Figure:
    """A figure of one panel, as wide as a column of a paper, with its legend underneath."""
    with rc_context(_PAPER_STYLE):
        figure = _Figure(figsize=(COLUMN_INCHES, 2.2), layout="constrained")
        draw(axes := figure.add_subplot())
        axes.spines[["top", "right"]].set_visible(False)
        axes.set(ylabel=axes.get_ylabel() or axes.get_title(), title="")
        handles, labels = axes.get_legend_handles_labels()
        if (inner := axes.get_legend()) is not None:
            inner.remove()
        if labels:
            labels = [textwrap.fill(label, _LEGEND_WIDTH) for label in labels]
            across = min(max(_LEGEND_WIDTH // (max(map(len, labels)) + 6), 1), len(labels))
            lines = -(-sum(label.count("\n") + 1 for label in labels) // across)
            figure.set_figheight(2.2 + 0.15 * lines)
            figure.legend(handles, labels, loc="outside lower center", frameon=False, ncols=across)
        axes.tick_params(labelsize=_PAPER_STYLE["font.size"])  # Ticks are made only when drawn.
    return figure


def risk_axis(axes: Axes, target: float) -> None:
    """Make the x axis a violation rate: logarithmic, but linear near 0 so that 0 can be shown."""
    # At a power of ten, the first tick beyond 0 stands a whole linear stretch away from it.
    linear = 10 ** math.floor(math.log10(target / 5))
    axes.set_xscale("symlog", linthresh=linear, linscale=0.8, subs=range(2, 10))
    axes.set(xlabel="Violation rate", xlim=(-linear / 10, min(axes.get_xlim()[1], 1.1)))
    axes.xaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
