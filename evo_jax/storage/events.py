"""Writes the rows of metrics.csv as TensorBoard events."""

import contextlib
import time
import uuid
from pathlib import Path
from typing import Any

from evo_jax.logs import log

_INDEX_COLUMNS = ("seed", "epoch", "steps")
_FLUSH_SECONDS = 1.0  # A flush waits for the disk, which can take longer than a quick epoch.


class Events:
    """A TensorBoard writer with one subfolder of `folder` for each seed.

    A seed's first row starts a new event file and deletes its earlier ones, so a resumed run must
    write its earlier rows again. An I/O error turns the writer off with a warning, and never stops
    training.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._writers: dict[str, Any] = {}
        self._flushed: dict[str, float] = {}  # When each writer last was.
        self._failed = False

    def write(self, row: dict[str, str]) -> None:
        """Log one `row` of metrics.csv, given as text by column name. Empty cells are skipped."""
        try:
            if not self._failed:
                self._write(row)
        except OSError as error:
            self._failed = True
            log.warning("No more events go to %s: %s. Training goes on.", self._folder, error)

    def _new_writer(self, seed: str) -> Any:
        """Delete the seed's earlier event files, and start a new one."""
        from tensorboardX.event_file_writer import EventsWriter

        folder = self._folder / f"seed_{seed}"
        folder.mkdir(parents=True, exist_ok=True)
        for earlier in folder.glob("events.out.tfevents.*.evo-jax"):
            with contextlib.suppress(OSError):
                earlier.unlink()
        # Unlike a `SummaryWriter`, this has no thread that a full disk could leave us waiting for.
        return EventsWriter(str(folder / "events"), f".{uuid.uuid4().hex[:6]}.evo-jax")

    def _write(self, row: dict[str, str]) -> None:
        # Imported here, since it loads cloud clients and would delay the first epoch.
        from tensorboardX.proto.event_pb2 import Event

        scalars = [
            {"tag": name, "simple_value": float(cell)}
            for name, cell in row.items()
            if cell and name not in _INDEX_COLUMNS
        ]
        seed, now = row["seed"], time.time()
        if seed not in self._writers:
            self._writers[seed] = self._new_writer(seed)
        event = Event(wall_time=now, step=int(row["steps"]), summary={"value": scalars})
        self._writers[seed].write_event(event)
        if abs(now - self._flushed.get(seed, 0.0)) >= _FLUSH_SECONDS:
            self._writers[seed].flush()
            self._flushed[seed] = now

    def close(self) -> None:
        """Close the event files, ignoring I/O errors."""
        for writer in self._writers.values():
            with contextlib.suppress(OSError):
                writer.close()
