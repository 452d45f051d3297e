"""Where plain loops run: in worker processes, or in this one. Imports no JAX."""

import contextlib
import functools
import mmap
import select
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from evo_jax.controllers.identity import Identity
from evo_jax.envs.controller import Controller, python_in
from evo_jax.envs.workers.pool import START_SECONDS, python_worker
from evo_jax.envs.workers.pulse import LOOK_SECONDS, PULSE_BYTES, Hang, Pulse, guarded
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import EpisodeError, PlainLoop, Plant, each, failure, raised
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError
from evo_jax.pickling import packed, unpacked

# Finished episodes are handed on this often, and a worker is given work for about half as long.
_BLOCK_SECONDS = 0.1
_MOST_AT_ONCE = 500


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
        self._timeout, self.loaded, self.alive = timeout, "", True
        self.waiting: deque[tuple[int, Seeds]] = deque()  # Each with its place in the order.
        self.worker = python_worker(
            "its process",
            "evo_jax.episodes.worker",
            START_SECONDS,
            folder,
            self._file.name,
            quiet=False,
        )
        self.worker.send({"path": sys.path, "single_use": single_use})

    def fileno(self) -> int:
        return self.worker.fileno()

    def _failure(self, what: str) -> RunError:
        self.alive = False
        if not self.waiting:
            return EpisodeError(f"{self.pulse.culprit} {what}.")
        seeds = self.waiting[0][1]
        return failure(self.pulse.culprit, what, seeds.ids, seeds.reset, self.pulse.step)

    def receive(self) -> dict[str, Any]:
        """The reply that has arrived."""
        try:
            reply = self.worker.receive()[0]
        except RunError as error:
            raise self._failure(f"crashed: {str(error).rstrip('.')}") from None
        if "failure" in reply:
            self.alive = False
            raise (EnvironmentRaised if reply["in_environment"] else EpisodeError)(reply["failure"])
        if reply["opened"]:
            self._on_opened(reply["opened"])
        return reply

    def check(self, waited: float) -> None:
        """Raise if the worker hangs."""
        if reason := self.pulse.hang(waited, self._timeout):
            raise self._failure(reason)

    def wait(self) -> dict[str, Any]:
        """The next reply, however long it takes while the worker is making progress."""
        while not select.select([self], [], [], LOOK_SECONDS)[0]:
            self.check(LOOK_SECONDS)
        return self.receive()

    def finish(self) -> None:
        """Wait for episodes that nobody needs any more."""
        with contextlib.suppress(RunError):
            while self.waiting and self.alive:
                self.wait()
                self.waiting.popleft()

    def close(self) -> None:
        """Let the worker close its environment, which may have files to finish, then kill it."""
        with contextlib.suppress(RunError):
            if self.alive:
                self.worker.send({"do": "close"})
                for _ in range(len(self.waiting) + 1):
                    self.worker.receive(timeout=0.5 if self.waiting else 2.0)
        self.worker.close()
        self._file.close()
        self.alive = False


class Workers:
    """Plays episodes in `count` processes, each with one live copy.

    With `single_use`, each process plays one episode. That gives every episode a new copy of an
    environment that a process can make only once. `on_opened` is told which files the
    "environment" and the "controller" open.
    """

    def __init__(
        self,
        timeout: float,
        count: int,
        single_use: bool = False,
        on_opened: Callable[[dict[str, Identity]], None] = lambda _: None,
    ) -> None:
        self._start = functools.partial(_Process, single_use, timeout, Path.cwd(), on_opened)
        self.count, self._single_use, self._sent = count, single_use, ""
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

    def load(self, sent: str) -> None:
        """Get ready to play the plant and the controller that are packed together in `sent`."""
        self.start()
        self._sent, loading = sent, [one for one in self._processes if one.loaded != sent]
        for process in loading:
            process.worker.send({"do": "load", "sent": sent})
        try:
            for process in loading:
                process.wait()
                process.loaded = sent
        except RunError:
            self.close()  # The others' answers must not be taken for later ones.
            raise

    def play(
        self, batches: Iterator[Seeds], new: bool, width: int | None = None
    ) -> Iterator[Episodes]:
        """Yield the episodes of `batches` in their order, whichever of them finish first.

        At most `width` workers play. A failure is raised only once all the episodes before it have
        been yielded.
        """
        unplayed = enumerate(seeds for batch in batches for seeds in each(batch))
        results: dict[int, Any] = {}  # A row or a failure, by its place in the order.
        place, began, due = 0, time.monotonic(), 0.0
        while True:
            try:
                speed = (place + len(results)) / (time.monotonic() - began) / self.count
                at_once = min(max(int(speed * _BLOCK_SECONDS / 2), 1), _MOST_AT_ONCE)
                busy = self._hand_out(unplayed, at_once, new, width)
                self._collect(busy, results)
                stop: BaseException | None = None
            except KeyboardInterrupt as interrupt:
                busy, stop = [], interrupt
            if busy and time.monotonic() < due:
                continue
            rows = []
            while isinstance(results.get(place), dict):
                rows.append(results.pop(place))
                place += 1
            if rows:
                yield Episodes.from_rows(rows)
                due = time.monotonic() + _BLOCK_SECONDS
            if stop := stop or results.get(place):
                raise stop
            if not busy:
                return

    def _hand_out(
        self, unplayed: Iterator, at_once: int, new: bool, width: int | None
    ) -> list[_Process]:
        """Give each idle worker the next episodes, and return the workers that are busy."""
        failed = not all(process.alive for process in self._processes)
        for process in self._processes[:width]:
            if not (failed or process.waiting):
                places = range(1 if self._single_use else at_once)
                process.waiting.extend(pair for _, pair in zip(places, unplayed, strict=False))
                if process.waiting:
                    seeds = [seeds for _, seeds in process.waiting]
                    process.worker.send({"do": "play", "seeds": seeds, "new": new})
        return [process for process in self._processes if process.alive and process.waiting]

    def _collect(self, busy: list[_Process], results: dict[int, Any]) -> None:
        """Wait briefly for the `busy` workers, and put what they finish or fail in `results`."""
        began = time.monotonic()
        ready = select.select(busy, [], [], LOOK_SECONDS)[0] if busy else []
        waited = min(time.monotonic() - began, LOOK_SECONDS)
        for process in busy:
            try:
                if process in ready:
                    results[process.waiting[0][0]] = process.receive()["row"]
                    process.waiting.popleft()
                    if self._single_use:
                        process.close()
                        self._processes[self._processes.index(process)] = fresh = self._start()
                        fresh.worker.send({"do": "load", "sent": self._sent})
                        fresh.wait()
                        fresh.loaded = self._sent
                else:
                    process.check(waited)
            except RunError as error:
                if not process.waiting:
                    raise
                results[process.waiting[0][0]] = error

    def call(self, function: Callable[[PlainLoop], Any]) -> Any:
        """What `function` makes of the first worker's loop."""
        self.start()
        self._processes[0].worker.send({"do": "call", "function": packed(function)})
        return unpacked(self._processes[0].wait()["result"])

    def close(self) -> None:
        while self._processes:
            self._processes.pop().close()
