"""Where plain loops run: in worker processes, or in this one. Imports no JAX."""

import base64
import contextlib
import mmap
import select
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from evo_jax import machine
from evo_jax.contents import module_digests
from evo_jax.controllers.controller import Controller
from evo_jax.envs.workers.pool import START_SECONDS, python_worker
from evo_jax.envs.workers.pulse import LOOK_SECONDS, PULSE_BYTES, Hang, Pulse, guarded
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import Camera, PlainLoop, Task, each, failure, raised
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.table import Episodes
from evo_jax.episodes.worker import unpacked
from evo_jax.errors import RunError

# Finished episodes are handed on this often, and a worker is given work for about half as long.
_BLOCK_SECONDS = 0.1
_MOST_AT_ONCE = 500


class NotPortable(RunError):
    """The environment or the controller does not work in another process."""


class _EnvironmentRaised(RunError):
    """The environment raised an exception in a worker."""


def modules_differ(theirs: dict[str, str]) -> bool:
    """Whether the user's modules hold other values here than in a worker with these digests."""
    return any(theirs[name] != ours for name, ours in module_digests(theirs).items())


def packed(item: Any) -> str:
    """`item` as text that a worker can read back, or `NotPortable`."""
    try:
        return base64.b64encode(cloudpickle.dumps(item)).decode()
    except Exception as error:
        raise NotPortable(f"it cannot be sent there ({error})") from None


class ThisProcess:
    """Plays episodes on the calling thread."""

    modules_differ, count = False, 1

    def __init__(self, task: Task, timeout: float) -> None:
        self._task, self._timeout = task, timeout
        self._loop, self._loaded = PlainLoop(task, Pulse()), object()

    def load(self, controller: Controller) -> None:
        """Get ready to play `controller`."""
        if controller is not self._loaded:
            try:
                with guarded(self._loop.pulse, self._timeout):
                    self._loop.load(controller)
            except (Exception, Hang) as error:
                raise RunError(f"{self._loop.pulse.culprit} {raised(error)}.") from error
            self._loaded = controller

    def play(
        self, batches: Iterator[Seeds], new: bool, width: int | None = None
    ) -> Iterator[Episodes]:
        """Yield the episodes of `batches` in their order, each on a `new` copy or on the last."""
        rows, due = [], time.monotonic() + _BLOCK_SECONDS
        try:
            with guarded(self._loop.pulse, self._timeout):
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

    def record(self, seeds: Seeds, new: bool, camera: Camera | None) -> Recording:
        """Play one episode step by step."""
        recording = Recording(self._task.rules)
        with guarded(self._loop.pulse, self._timeout):
            self._loop.play(each(seeds)[0], new, recording, camera)
        return recording

    def close(self) -> None:
        self._loop.close()
        self._loaded = object()


class _Process:
    """One worker, and the episodes that it has been given but has not finished."""

    def __init__(self, task: dict[str, Any], timeout: float, folder: Path) -> None:
        self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115 - closed by close().
        self._file.truncate(PULSE_BYTES)
        self.pulse = Pulse(mmap.mmap(self._file.fileno(), PULSE_BYTES))
        self._timeout, self.controller, self.alive = timeout, "", True
        self.waiting: deque[tuple[int, Seeds]] = deque()  # Each with its place in the order.
        self.worker = python_worker(
            "its process",
            "evo_jax.episodes.worker",
            START_SECONDS,
            folder,
            self._file.name,
            quiet=False,
        )
        self.worker.send({"path": sys.path, **task})

    def fileno(self) -> int:
        return self.worker.fileno()

    def _failure(self, what: str) -> RunError:
        self.alive = False
        if not self.waiting:
            return RunError(f"{self.pulse.culprit} {what}.")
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
            raise (_EnvironmentRaised if reply["in_environment"] else RunError)(reply["failure"])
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
    """Plays episodes of a packed `task` in `count` processes, each with one live copy.

    With `single_use`, each process plays one episode. That gives every episode a new copy of an
    environment that a process can make only once.
    """

    def __init__(self, task: str, timeout: float, count: int, single_use: bool) -> None:
        compare = not machine.is_command
        self._task = {"task": task, "single_use": single_use, "compare_modules": compare}
        self._timeout, self.count = timeout, count
        # Whether the user's modules hold other values here than a worker finds as it imports them.
        self.modules_differ, self.modules = False, dict[str, str]()
        # Until then, a failure may mean that the environment needs what the caller has set up.
        self._has_played = machine.is_command
        self._single_use, self._folder = single_use, Path.cwd()
        self._processes: list[_Process] = []
        self._loaded: tuple[Any, str] = (None, "")  # The controller, and the same packed.

    @property
    def was_killed(self) -> bool:
        """Whether one of the processes was ended from outside."""
        return any(process.worker.was_killed for process in self._processes)

    def load(self, controller: Controller) -> None:
        """Get ready to play `controller`, or raise `NotPortable`."""
        if controller is not self._loaded[0]:
            self._loaded = controller, packed(controller)
        self.load_packed(self._loaded[1])

    def load_packed(self, controller: str) -> None:
        """`load`, for a controller that is packed already."""
        self._loaded = self._loaded[0], controller
        for process in self._processes:
            process.finish()
        try:
            self._bring_up()
        except RunError as error:
            raise NotPortable(str(error)) from None

    def _bring_up(self) -> None:
        """Replace the workers that have ended, and have each one load the controller."""
        for process in [process for process in self._processes if not process.alive]:
            self._processes.remove(process)
            process.close()
        while len(self._processes) < self.count:
            self._processes.append(_Process(self._task, self._timeout, self._folder))
        loading = [one for one in self._processes if one.controller != self._loaded[1]]
        for process in loading:
            process.worker.send({"do": "load", "controller": self._loaded[1]})
        for process in loading:
            self.modules = process.wait()["modules"]
            self.modules_differ |= modules_differ(self.modules)
            process.controller = self._loaded[1]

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
            self._has_played |= place > 0
            if isinstance(results.get(place), _EnvironmentRaised) and not self._has_played:
                raise NotPortable(str(results[place]))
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
                        self._bring_up()
                else:
                    process.check(waited)
            except RunError as error:
                if not process.waiting:
                    raise
                results[process.waiting[0][0]] = error

    def record(self, seeds: Seeds, new: bool, camera: Camera | None) -> Recording:
        """Play one episode step by step."""
        process, (one,) = self._processes[0], each(seeds)
        process.waiting.append((0, one))
        request = {"seeds": one, "new": new, "camera": packed(camera)}
        process.worker.send({"do": "record", **request})
        recording = unpacked(process.wait()["recording"])
        process.waiting.clear()
        return recording

    def close(self) -> None:
        while self._processes:
            self._processes.pop().close()
