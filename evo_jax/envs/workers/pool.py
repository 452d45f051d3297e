"""A pool of worker processes, which the training loop uses as one simulator."""

import contextlib
import itertools
import math
import multiprocessing
import os
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.envs.spec import Spec
from evo_jax.errors import RunError

START_SECONDS = 120.0
_STANDARD_ERROR, _LOOK_SECONDS = 2, 0.25


def split_rows(rows: np.ndarray, spec: Spec) -> tuple[np.ndarray, ...]:
    """Split `rows` [environments, columns] into the five results of `Simulator.step`.

    Each row holds an observation, a reward, the costs, and the flags terminated and truncated.
    """
    size = spec.reported_size
    cost = rows[:, size + 1 : -2].reshape(len(rows), *spec.cost_shape)
    return rows[:, :size], rows[:, size], cost, rows[:, -2] > 0, rows[:, -1] > 0


class Worker:
    """A process that runs `wire.serve`. If it dies, hangs or raises, a `RunError` is raised here.

    Args:
        name: What error messages call the worker.
        command: Its command line. What `wire.serve` needs is appended.
        variables: Its environment variables.
        timeout: The seconds to wait for a reply.
        folder: Its working folder, by default this process's.
        quiet: Whether what it prints is kept for a failure's message, or is shown at once.
    """

    def __init__(
        self,
        name: str,
        command: list[str],
        variables: dict[str, str],
        timeout: float,
        folder: Path | None = None,
        quiet: bool = True,
    ) -> None:
        self._name, self._timeout = name, timeout
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - closed by close().
        self._connection, theirs = multiprocessing.Pipe()
        # In a separate process session, a worker does not receive Ctrl-C and can finish the epoch.
        with theirs:
            self._process = subprocess.Popen(
                [*command, str(theirs.fileno()), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                stdout=self._output if quiet else _STANDARD_ERROR,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno()],
                cwd=folder,
                env=variables,
                start_new_session=True,
            )
        self._readable = select.poll()
        self._readable.register(self._connection, select.POLLIN)

    def _failure(self, what: str) -> RunError:
        """Return an error that says `what` happened, followed by the worker's last output."""
        descriptor = self._output.fileno()
        start = max(os.fstat(descriptor).st_size - 2000, 0)
        lines = os.pread(descriptor, 2000, start).decode(errors="replace").strip().splitlines()
        last_lines = "".join(f"\n  {line}" for line in lines[-5:])
        output = f"\nIts last output:{last_lines}" if lines else ""
        return RunError(f"{self._name} {what}{output}")

    @property
    def was_killed(self) -> bool:
        """Whether the process was ended from outside, and did not fail by itself."""
        return self._process.poll() in (-signal.SIGKILL, -signal.SIGTERM)

    def _death(self) -> RunError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        status = self._process.returncode or 0
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return self._failure(f"died ({cause}).")

    def send(self, method: str, *arguments: Any) -> None:
        """Ask the worker to call a `method` of its service."""
        try:
            self._connection.send((method, arguments))
        except OSError:
            raise self._death() from None

    def receive(self, timeout: float | None = None) -> Any:
        """Wait for the next result. `timeout`, in seconds, overrides the worker's default."""
        # Count short waits and not clock time, so that a suspension by Ctrl-Z causes no timeout.
        timeout, waited = timeout or self._timeout, 0.0
        while not self._readable.poll(1000 * _LOOK_SECONDS):
            if (waited := waited + _LOOK_SECONDS) >= timeout:
                raise self._failure(
                    f"did not answer for {timeout:g} s. If it is only slow, raise --worker_timeout."
                )
        try:
            error, result = self._connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if error:
            raise RunError(f"{self._name} raised {error}")
        return result

    def fileno(self) -> int:
        """Its connection, for `select`."""
        return self._connection.fileno()

    def close(self) -> None:
        """Kill the worker and its process group, and close the connection."""
        if not self._output.closed:  # The group may outlive a worker that has died.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._connection.close()
        self._output.close()


def python_worker(
    name: str, module: str, timeout: float, folder: Path, quiet: bool = True
) -> Worker:
    """A worker that runs one of our modules in `folder`, and can import what this process can."""
    # A worker must take neither the learner's GPU nor the other workers' cores.
    variables = {"OMP_NUM_THREADS": "1", **os.environ, "JAX_PLATFORMS": "cpu"}
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    return Worker(name, [sys.executable, "-m", module], variables, timeout, folder, quiet)


class Pool:
    """A `Simulator` whose environment i lives in worker i mod n, for n workers.

    `start` launches the worker with a given index and sends its first request. n is at most
    `most_workers`. A subclass sets `spec`.
    """

    spec: Spec

    def __init__(self, start: Callable[[int], Worker], most_workers: int) -> None:
        self._start, self.most_workers = start, most_workers
        self._workers: list[Worker] = []

    def allocate(self, size: int) -> None:
        """Start enough workers for `size` environments, and wait until they are ready.

        A worker creates each environment when it is first reset.
        """
        running = len(self._workers)
        for index in range(running, min(self.most_workers, size)):
            self._workers.append(self._start(index))
        for worker in self._workers[running:]:
            worker.receive(START_SECONDS)

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Reset the environments `ids` [n] with `seeds` [n], and return observations [n, size]."""
        count = len(self._workers)
        obs = np.empty((len(ids), self.spec.reported_size))
        # One request in flight for each worker, so that no pipe fills.
        queues = [np.flatnonzero(ids % count == k) for k in range(count)]
        for rows in itertools.zip_longest(*queues):
            busy = [pair for pair in zip(self._workers, rows, strict=True) if pair[1] is not None]
            for worker, row in busy:
                worker.send("reset", int(ids[row] // count), int(seeds[row]))
            for worker, row in busy:
                obs[row] = np.frombuffer(worker.receive())
        return obs

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Apply `actions` [environments, action size] in the environments `ids`, by default all.

        Returns the results of `split_rows` for all environments. Only the rows `ids` are valid.
        """
        count, size = len(self._workers), self.spec.reported_size
        ids = np.arange(len(actions)) if ids is None else ids
        for k, worker in enumerate(self._workers):
            running = (ids[ids % count == k] // count).tolist()
            worker.send("step", actions[k::count].astype(float).tobytes(), running)
        width = size + 3 + math.prod(self.spec.cost_shape)
        rows = np.empty((len(actions), width))
        for k, worker in enumerate(self._workers):
            rows[k::count] = np.frombuffer(worker.receive()).reshape(-1, width)
        return split_rows(rows, self.spec)

    def close(self) -> None:
        """Kill all the workers."""
        while self._workers:
            self._workers.pop().close()
