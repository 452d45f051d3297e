"""Where plain loops run: in worker processes, or in this one. Imports no JAX."""

import contextlib
import functools
import mmap
import select
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from evo_jax.controllers.identity import Identity
from evo_jax.envs.controller import Controller, python_in
from evo_jax.envs.workers.pool import START_SECONDS, python_worker
from evo_jax.envs.workers.pulse import LOOK_SECONDS, PULSE_BYTES, Hang, Pulse, guarded
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import EpisodeError, PlainLoop, Plant, each, failure, raised
from evo_jax.episodes.scheduler import Played, play_in_order
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError
from evo_jax.pickling import packed, unpacked

_BLOCK_SECONDS = 0.1  # Finished episodes are handed on this often.


class EnvironmentRaised(EpisodeError):
    """The environment raised an exception in a worker."""


class ThisProcess:
    """Plays episodes on the calling thread, with the user's own objects."""

    count = 1

    def __init__(self, plant: Plant, timeout: float) -> None:
        self._plant, self._timeout, self._loop = plant, timeout, PlainLoop(Pulse())

    def load(self, controller: Controller) -> None:
        """Get ready to play `controller`."""
        self._controller = controller

    @contextlib.contextmanager
    def _started(self) -> Iterator[None]:
        """Within this, the loop has the controller as the user gave it."""
        python, plant, loop = python_in(self._controller), self._plant, self._loop
        env = plant.recipe() if plant.recipe and plant.is_object else None
        with contextlib.ExitStack() as borrowed, guarded(loop.pulse, self._timeout):

            def renew(seed: int, new: bool = True) -> None:
                borrowed.close()
                if python:
                    borrowed.enter_context(python.left_as_it_was(env))
                loop.load((plant, self._controller), seed, new)

            try:
                renew(0, new=False)
            except (Exception, Hang) as error:
                raise EpisodeError(f"{loop.pulse.culprit} {raised(error)}.") from error
            loop.renew = renew
            yield

    def play(
        self, batches: Iterator[Seeds], new: bool, width: int | None = None
    ) -> Iterator[Episodes]:
        """Yield the episodes of `batches` in their order, each on a `new` copy or on the last."""
        rows, due = [], time.monotonic() + _BLOCK_SECONDS
        try:
            with self._started():
                for seeds in (seeds for batch in batches for seeds in each(batch)):
                    rows.append(self._loop.play(seeds, new))
                    if time.monotonic() > due:
                        block, rows = Episodes.from_rows(rows), []
                        yield block
                        due = time.monotonic() + _BLOCK_SECONDS
        except (RunError, KeyboardInterrupt):
            yield from [Episodes.from_rows(rows)] if rows else []
            raise
        yield from [Episodes.from_rows(rows)] if rows else []

    def call(self, function: Callable[[PlainLoop], Any]) -> Any:
        """What `function` makes of the loop."""
        with self._started():
            return function(self._loop)

    def close(self) -> None:
        self._loop.close()


class _Process:
    """One worker, and the episodes that it has been given but has not finished."""

    def __init__(self, single_use: bool, timeout: float, folder: Path, on_opened: Callable) -> None:
        self._on_opened = on_opened
        self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115 - closed by close().
        self._file.truncate(PULSE_BYTES)
        self.pulse = Pulse(mmap.mmap(self._file.fileno(), PULSE_BYTES))
        self._timeout, self.loaded, self.alive = timeout, b"", True
        self.waiting: deque[Seeds] = deque()
        self.rows: list[dict[str, Any]] = []  # Those of its batch that it has finished.
        module = "evo_jax.episodes.worker"
        self.worker = python_worker("its process", module, START_SECONDS, folder, quiet=False)
        self.worker.send("open", sys.path, Path(self._file.name), single_use)

    def fileno(self) -> int:
        return self.worker.fileno()

    def _failure(self, what: str) -> RunError:
        self.alive = False
        if not self.waiting:
            return EpisodeError(f"{self.pulse.culprit} {what}.")
        seeds = self.waiting[0]
        return failure(self.pulse.culprit, what, seeds.ids, seeds.reset, self.pulse.step)

    def receive(self) -> Any:
        """The result that has arrived."""
        try:
            reply = self.worker.receive()
        except RunError as error:
            raise self._failure(f"crashed: {str(error).rstrip('.')}") from None
        if "failure" in reply:
            self.alive = False
            raise (EnvironmentRaised if reply["in_environment"] else EpisodeError)(reply["failure"])
        if reply["opened"]:
            self._on_opened(reply["opened"])
        return reply["result"]

    def check(self, waited: float) -> None:
        """Raise if the worker hangs."""
        if reason := self.pulse.hang(waited, self._timeout):
            raise self._failure(reason)

    def wait(self) -> Any:
        """The next result, however long it takes while the worker is making progress."""
        while not select.select([self], [], [], LOOK_SECONDS)[0]:
            self.check(LOOK_SECONDS)
        return self.receive()

    def load(self, sent: bytes) -> None:
        """Begin to make what is packed in `sent`. `wait` tells when that is done."""
        self.worker.send("load", sent)
        self.loaded = sent

    def played(self, is_ready: bool, waited: float) -> Played | None:
        """Take a row if one `is_ready`, and return the batch once it has ended."""
        error = None
        try:
            if is_ready:
                self.rows.append(self.receive())
                self.waiting.popleft()
            else:
                self.check(waited)
        except RunError as caught:
            error = caught
        if self.waiting and not error:
            return None
        return Played(Episodes.from_rows(self.rows) if self.rows else None, error)

    def finish(self) -> None:
        """Wait for episodes that nobody needs any more."""
        with contextlib.suppress(RunError):
            while self.waiting and self.alive:
                self.rows.append(self.wait())
                self.waiting.popleft()

    def close(self) -> None:
        """Let the worker close its environment, which may have files to finish, then kill it."""
        with contextlib.suppress(RunError):
            if self.alive:
                self.worker.send("close")
                for _ in range(len(self.waiting) + 1):
                    self.worker.receive(timeout=0.5 if self.waiting else 2.0)
        self.worker.close()
        self._file.close()
        self.alive = False


class Workers:
    """A `Transport` to `count` processes on this machine, each with one live copy.

    With `single_use`, each process plays one episode. That gives every episode a new copy of an
    environment that a process can make only once. `on_opened` is told which files the
    "environment" and the "controller" open.
    """

    batch_seconds, in_flight = _BLOCK_SECONDS, 1

    def __init__(
        self,
        timeout: float,
        count: int,
        single_use: bool = False,
        on_opened: Callable[[dict[str, Identity]], None] = lambda _: None,
    ) -> None:
        self._start = functools.partial(_Process, single_use, timeout, Path.cwd(), on_opened)
        self.count, self._single_use, self._sent = count, single_use, b""
        self._processes: list[_Process] = []

    @property
    def was_killed(self) -> bool:
        """Whether one of the processes was ended from outside."""
        return any(process.worker.was_killed for process in self._processes)

    def start(self) -> None:
        """Let the workers finish what nobody needs any more, and replace those that have ended."""
        for process in list(self._processes):
            process.finish()
            if not process.alive:
                self._processes.remove(process)
                process.close()
        self._processes += [self._start() for _ in range(self.count - len(self._processes))]

    def load(self, sent: bytes) -> None:
        """Get ready to play the plant and the controller that are packed together in `sent`."""
        self.start()
        self._sent, loading = sent, [one for one in self._processes if one.loaded != sent]
        try:
            for process in loading:
                process.load(sent)
            for process in loading:
                process.wait()
        except RunError:
            self.close()  # The others' answers must not be taken for later ones.
            raise

    play = play_in_order

    def places(self, wait: bool) -> list[_Process]:
        for index, process in enumerate(self._processes):
            if self._single_use and process.alive and process.rows and not process.waiting:
                process.close()
                self._processes[index] = fresh = self._start()
                fresh.load(self._sent)
                fresh.wait()
        return [process for process in self._processes if process.alive]

    def submit(self, place: _Process, batch: list[Seeds], new: bool) -> _Process:
        place.waiting, place.rows = deque(batch), []
        with contextlib.suppress(RunError):  # If it has died, its result will tell.
            place.worker.send("play", batch, new)
        return place

    def finished(self, tickets: Collection[_Process]) -> list[tuple[_Process, Played]]:
        began = time.monotonic()
        ready = select.select([*tickets], [], [], LOOK_SECONDS)[0]
        waited = min(time.monotonic() - began, LOOK_SECONDS)
        return [(one, played) for one in tickets if (played := one.played(one in ready, waited))]

    def call(self, function: Callable[[PlainLoop], Any]) -> Any:
        """What `function` makes of the first worker's loop."""
        self.start()
        self._processes[0].worker.send("call", packed(function))
        return unpacked(self._processes[0].wait())

    def close(self) -> None:
        while self._processes:
            self._processes.pop().close()
