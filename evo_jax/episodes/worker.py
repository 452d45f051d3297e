"""A process that plays the episodes that it is sent, in a plain loop on its main thread."""

import functools
import mmap
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from evo_jax.controllers.identity import Watch
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pulse import PULSE_BYTES, STARTING, Pulse
from evo_jax.episodes.clock import let_clock_skip
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import PlainLoop, raised
from evo_jax.errors import RunError
from evo_jax.importing import own_modules
from evo_jax.pickling import packed, unpacked

Reply = dict[str, Any]


def _renew(loop: PlainLoop, sent: bytes, seed: int, new: bool) -> None:
    """Make the controller anew from what was `sent`, and with `new` the environment too.

    Whatever a module holds is made anew by running the module again. If the user's modules can run
    only once in a process, it stays. A controller alone is renewed so seldom that they always run.
    """
    earlier = own_modules() if loop.plant.reimports or not new else {}
    for name in earlier:
        del sys.modules[name]
    try:
        loop.load(unpacked(sent), seed, new)
    except Exception:
        if not earlier:
            raise
        sys.modules.update(earlier)
        loop.load(unpacked(sent), seed, new)


class _Service:
    """What `wire.serve` calls. Each reply has a `result` and the files `opened`, or a `failure`."""

    def open(self, path: list[str], pulse_file: Path, single_use: bool) -> Iterator[Reply]:
        with pulse_file.open("r+b") as file:
            self._loop = PlainLoop(pulse := Pulse(mmap.mmap(file.fileno(), PULSE_BYTES)))
        sys.path[:], self._single_use = path, single_use
        let_clock_skip(pulse)
        self._watch = Watch(lambda: pulse.owner)
        yield from ()  # Nobody waits for an answer.

    def _answer(self, work: Callable[..., Any], *arguments: Any) -> Reply:
        pulse = self._loop.pulse
        try:
            result = work(*arguments)
        except Exception as error:
            known = isinstance(error, RunError)
            message = str(error) if known else f"{pulse.culprit} {raised(error)}"
            return {"failure": message, "in_environment": pulse.owner == "environment"}
        pulse.beat(STARTING)
        return {"result": result, "opened": self._watch.news()}

    def load(self, sent: bytes) -> Reply:
        self._loop.renew = functools.partial(_renew, self._loop, sent)
        return self._answer(lambda: self._loop.load(unpacked(sent), put_off=self._single_use))

    def play(self, batch: list[Seeds], new: bool) -> Iterator[Reply]:
        """Each row is sent at once, so that a crash loses only the episode that caused it."""
        for seeds in batch:
            yield (reply := self._answer(self._loop.play, seeds, new))
            if "failure" in reply:
                return

    def call(self, function: bytes) -> Reply:
        return self._answer(lambda: packed(unpacked(function)(self._loop)))

    def close(self) -> Reply:
        return self._answer(self._loop.close)


if __name__ == "__main__":
    wire.serve(_Service())
