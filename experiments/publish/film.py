"""The README's video: two policies on Goal1, side by side from the same start.

Usage: python -m experiments.publish.film CPO_RUN TARGET_RUN
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from evo_jax.commands.filming.film import Film, film
from evo_jax.storage.stored import StoredRun
from experiments.publish.figures import FIGURES


def main(folders: list[str]) -> None:
    """Each policy's first episode, so that neither is picked."""
    runs = [StoredRun(Path(folder)) for folder in folders]
    target = runs[1].job.violation_target or 0
    names = "CPO", f"{runs[1].job.algo} with a {100 * target:g}% target"
    films = [film(run, None, None, 1, None, name) for run, name in zip(runs, names, strict=True)]
    pairs = zip(*(one.frames for one in films), strict=True)
    frames = [Image.fromarray(np.hstack([np.asarray(side) for side in pair])) for pair in pairs]
    Film(frames, [one.costs[0] for one in films]).save(FIGURES / "headline.gif")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    main(sys.argv[1:])
