"""The progress bar, on standard error."""

import sys
from typing import Any

from tqdm import tqdm

from evo_jax.config.job import Job

_FORMAT = "{percentage:3.0f}%|{bar}| {desc}, {rate_noinv_fmt}, {remaining} left"


class Progress:
    def __init__(self, job: Job, epoch: int) -> None:
        self._stride = job.hyper.steps_per_epoch * len(job.seeds)
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._first = True
        self._bar = tqdm(
            desc="no episode has ended yet",
            total=job.epochs * self._stride,
            initial=epoch * self._stride,
            unit=" steps",
            unit_scale=True,
            bar_format=_FORMAT,
            dynamic_ncols=True,
            mininterval=0.3 if watched else 10.0,  # A log file keeps every redrawing.
            maxinterval=60.0,
            miniters=1,
        )

    def update(self, rows: list[dict[str, Any]]) -> None:
        if episodes := sum(row["episodes"] for row in rows):
            reward, cost, rate = (
                sum(row[name] * row["episodes"] for row in rows if row["episodes"]) / episodes
                for name in ("return", "cost", "violation_rate")
            )
            text = f"return {reward:.1f}, cost {cost:.1f}, violations {rate:.0%}"
            self._bar.set_description_str(text, refresh=False)
        self._bar.update(self._stride)
        if self._first:
            self._bar.refresh()
            self._first = False

    def close(self) -> None:
        self._bar.close()
