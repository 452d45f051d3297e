"""Keeps episodes as they finish, so that an interrupted command plays none of them twice."""

import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from evo_jax.controllers.identity import Identity
from evo_jax.episodes.table import Episodes
from evo_jax.files import read_json, write_json, writing

_IDENTITIES = "identities.json"
EVERY_ID = range(2**62)


def _encoded(block: Episodes) -> bytes:
    """The block as one NumPy array of records, in the .npy format."""
    kinds = [(name, column.dtype, column.shape[1:]) for name, column in vars(block).items()]
    records = np.empty(len(block), kinds)
    for name, column in vars(block).items():
        records[name] = column
    np.save(content := io.BytesIO(), records, allow_pickle=False)
    return content.getvalue()


class Journal:
    """Lists of episodes by name, each in the order of its ids.

    In a `folder`, each list is a file of arrays, one after another. Otherwise it is in memory.
    The folder also holds the identities of the code that played them.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._unwritten: dict[str, list[Episodes]] = defaultdict(list)
        self._identities: dict[str, Identity] = {}  # As they were last written.

    def identities(self) -> dict[str, Identity]:
        """Those of the environment and of the controllers, as the episodes have shown them."""
        if self._folder and (self._folder / _IDENTITIES).exists():
            return read_json(self._folder / _IDENTITIES)
        return self._identities

    def note(self, identities: dict[str, Identity]) -> None:
        """Keep `identities`, ahead of the episodes that rest on them."""
        if identities != self._identities:
            self._identities = dict(identities)
            if self._folder:
                with writing(self._folder):
                    self._folder.mkdir(parents=True, exist_ok=True)
                write_json(self._folder / _IDENTITIES, identities)

    def drop(self, prefix: str) -> None:
        """Forget the lists whose names start with `prefix`."""
        for path in self._folder.glob(f"{prefix}*.npy") if self._folder else ():
            with writing(path):
                path.unlink()

    def read(self, name: str, ids: Sequence[int] = EVERY_ID) -> list[Episodes]:
        """The blocks of these `ids` that `name` has, up to any that is cut off or damaged."""
        if self._folder is None:
            return list(self._unwritten.get(name, []))
        blocks: list[Episodes] = []
        if not (path := self._folder / f"{name}.npy").exists():
            return blocks
        with writing(path), path.open("r+b") as file:
            whole, count = 0, 0
            try:
                while True:
                    records = np.lib.format.read_array(file, allow_pickle=False)
                    block = Episodes(**{key: records[key] for key in records.dtype.names or ()})
                    if not np.array_equal(block.ids, ids[count : count + len(block)]):
                        break
                    blocks.append(block)
                    whole, count = file.tell(), count + len(block)
            except (ValueError, TypeError, EOFError):
                pass
            file.truncate(whole)
        return blocks

    def add(self, name: str, block: Episodes) -> None:
        """Append the next episodes of the list `name`."""
        if self._folder is None:
            self._unwritten[name].append(block)
            return
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with (self._folder / f"{name}.npy").open("ab") as file:
                file.write(_encoded(block))

    def move_to(self, folder: Path) -> None:
        """Write what is in memory to `folder`, and go on there."""
        self._folder, identities, self._identities = folder, self._identities, {}
        self.note(identities)
        while self._unwritten:
            name, blocks = self._unwritten.popitem()
            self.add(name, Episodes.joined(blocks))
