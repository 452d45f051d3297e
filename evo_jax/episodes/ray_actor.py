"""One place on a Ray cluster, which plays the episodes that it is sent as one machine would.

All that it unpickles, its driver has pickled from objects in its own memory.
"""

import contextlib
import importlib.metadata
import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import evo_jax
from evo_jax.controllers.identity import digest, file_sha256
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import EpisodeError
from evo_jax.episodes.processes import Workers
from evo_jax.episodes.scheduler import Played
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError

_PACKAGES = (
    *("numpy", "scipy", "jax", "jaxlib", "flax"),
    *("gymnasium", "mujoco", "brax", "onnxruntime"),
)


class Setup(NamedTuple):
    """What every place is sent once."""

    timeout: float
    remakes: bool
    folder: str  # The driver's working folder.
    code: dict[str, dict[str, bytes]]  # The user's files, by the folder on the path that has them.


def versions() -> dict[str, str]:
    """All that must be the same on every node, for an episode to be the same."""
    package = Path(evo_jax.__file__).parent
    source = [file_sha256(path) for path in sorted(package.rglob("*.py"))]
    found = {"Python": platform.python_version(), "evo-jax": f"source {digest(source)[:12]}"}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _has(root: Path, files: dict[str, bytes]) -> bool:
    try:
        return all((root / name).read_bytes() == content for name, content in files.items())
    except OSError:
        return False


class Place:
    """Holds a worker for lasting copies and one for new copies, each started when it is needed."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._scratch = setup, tempfile.TemporaryDirectory()
        self._workers: dict[bool, Workers] = {}
        roots = []
        for number, (root, files) in enumerate(setup.code.items()):
            # Where a shared disk has the very same files, their data are still beside them.
            if not _has(folder := Path(root), files):
                folder = Path(self._scratch.name, str(number))
                for name, content in files.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
            roots.append(str(folder))
        sys.path[:0] = roots
        with contextlib.suppress(OSError):
            os.chdir(setup.folder)

    def versions(self) -> dict[str, str]:
        """As the function of that name, on this node."""
        return versions()

    def _loaded(self, sent: bytes, new: bool) -> Workers:
        if new not in self._workers:
            self._workers[new] = Workers(self._setup.timeout, 1, new and not self._setup.remakes)
        self._workers[new].load(sent)
        return self._workers[new]

    def obstacle(self, sent: bytes) -> str | None:
        """Why no worker can make the plant and the controller that are packed in `sent`, if so."""
        try:
            self._loaded(sent, False)
        except RunError as error:
            return str(error)
        return None

    def play(self, sent: bytes, seeds: list[list[int]], new: bool) -> Played:
        """Play the episodes of `seeds` in order, up to any that fails."""
        blocks, failure, lost = [], None, False
        try:
            workers = self._loaded(sent, new)
            for block in workers.play(iter([Seeds._make(map(np.array, seeds))]), new):
                blocks.append(block)
        except RunError as error:
            failure = EpisodeError(str(error))
            lost = new in self._workers and self._workers[new].was_killed
        return Played(Episodes.joined(blocks) if blocks else None, failure, lost)

    def trial(self, sent: bytes, seeds: list[list[int]], expected: Episodes) -> Played:
        """Play `seeds` on new copies. The result has episodes only if they are not the `expected`.

        They must differ in the same way twice, since a simulator may also draw without its seed.
        """
        played = self.play(sent, seeds, True)
        first = None if played.failure else played.episodes
        differs = False
        if first and not first.resembles(expected):
            played = self.play(sent, seeds, True)
            differs = not played.failure and first.resembles(played.episodes or first)
        if workers := self._workers.pop(True, None):
            workers.close()  # It may not be needed again.
        return played._replace(episodes=first if differs else None)

    def close(self) -> None:
        """Let the workers close their environments."""
        while self._workers:
            self._workers.popitem()[1].close()
        self._scratch.cleanup()
