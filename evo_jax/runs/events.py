"""TensorBoard events, which repeat metrics.csv."""

import shutil
import time
from pathlib import Path
from typing import Any

_INDEX = ("seed", "epoch", "steps")


class Events:
    """Opening it empties the folder. Each seed has a file of its own."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder = folder.absolute()
        self._writers: dict[str, Any] = {}

    def write(self, row: dict[str, str]) -> None:
        # Imported here, since it loads cloud clients and would delay the first epoch.
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.record_writer import RecordWriter

        scalars = [
            {"tag": name, "simple_value": float(cell)}
            for name, cell in row.items()
            if cell and name not in _INDEX
        ]
        seed, now = row["seed"], time.time()
        events = [Event(wall_time=now, step=int(row["steps"]), summary={"value": scalars})]
        if seed not in self._writers:
            file = self._folder / f"seed_{seed}" / f"events.out.tfevents.{int(now)}.evo-jax"
            file.parent.mkdir(parents=True)
            self._writers[seed] = RecordWriter(str(file))
            events.insert(0, Event(wall_time=now, file_version="brain.Event:2"))
        for event in events:
            self._writers[seed].write(event.SerializeToString())
        self._writers[seed].flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
