"""What all figures share. None of it uses Matplotlib's global state."""

import io
import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evo_jax.files import write_atomically

GUIDE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}


def render(figure: Figure, kind: str, **options: Any) -> bytes:
    content = io.BytesIO()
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


def risk_axis(axes: Axes, target: float) -> None:
    """Make the x axis a violation rate: logarithmic, but linear near 0 so that 0 can be shown."""
    # At a power of ten, the first tick beyond 0 stands a whole linear stretch away from it.
    linear = 10 ** math.floor(math.log10(target / 5))
    axes.set_xscale("symlog", linthresh=linear, linscale=0.8, subs=range(2, 10))
    axes.set(xlabel="Violation rate", xlim=(-linear / 10, min(axes.get_xlim()[1], 1.1)))
    axes.xaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
