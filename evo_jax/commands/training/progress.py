"""The progress bar, on standard error."""

import time
from typing import Any

from tqdm import tqdm

from evo_jax.jobs.job import Job
from evo_jax.logs import log
from evo_jax.progress import progress_bar
from evo_jax.verdicts.claims import amount

_TIMED_SECONDS = 5.0
_FORMAT = "{percentage:3.0f}%|{bar}| {desc}, {rate_noinv_fmt}, {remaining} left"


class Progress:
    """Shows the newest results and the time left, for a run that has done `epoch` epochs."""

    def __init__(self, job: Job, epoch: int) -> None:
        self._stride = job.hyper.steps_per_epoch * len(job.seeds)
        self._first, self._epochs_left = True, job.epochs - epoch
        self._timing: list[float] | None = []  # When epochs ended, until the time is announced.
        self._bar = progress_bar(
            desc="no episode has ended yet",
            total=job.epochs * self._stride,
            initial=epoch * self._stride,
            unit=" steps",
            unit_scale=True,
            bar_format=_FORMAT,
        )

    def update(self, rows: list[dict[str, Any]]) -> None:
        """Count an epoch, whose `rows` are those of metrics.csv."""
        self._announce_the_time()
        if episodes := sum(row["episodes"] for row in rows):
            reward, cost, rate = (
                sum(row[name] * row["episodes"] for row in rows if row["episodes"]) / episodes
                for name in ("return", "cost", "violation_rate")
            )
            text = f"return {amount(reward, 1)}, cost {amount(cost, 1)}, violations {rate:.0%}"
            self._bar.set_description_str(text, refresh=False)
        self._bar.update(self._stride)
        if self._first:
            self._bar.refresh()
            self._first = False

    def _announce_the_time(self) -> None:
        """Once some seconds of epochs have been timed, say how long the rest will take."""
        self._epochs_left -= 1
        if self._timing is not None:
            self._timing.append(time.monotonic())
            if (seconds := self._timing[-1] - self._timing[0]) > _TIMED_SECONDS:
                left = seconds / (len(self._timing) - 1) * self._epochs_left
                log.info("Training will take about %s more.", tqdm.format_interval(left))
                self._timing = None

    def close(self) -> None:
        self._bar.close()
