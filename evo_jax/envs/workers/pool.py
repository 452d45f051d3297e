"""A pool of worker processes, which the training loop uses as one simulator."""

import contextlib
import itertools
import math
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
from evo_jax.envs.workers import wire
from evo_jax.errors import RunError

START_SECONDS = 120.0


def split_rows(rows: np.ndarray, spec: Spec) -> tuple[np.ndarray, ...]:
    """Split `rows` [environments, columns] into the five results of `Simulator.step`.

    Each row holds an observation, a reward, the costs, and the flags terminated and truncated.
    """
    size = spec.reported_size
    cost = rows[:, size + 1 : -2].reshape(len(rows), *spec.cost_shape)
    return rows[:, :size], rows[:, size], cost, rows[:, -2] > 0, rows[:, -1] > 0


class Worker:
    """One worker process. If it dies, hangs or raises an exception, a `RunError` is raised here.

    Args:
        name: What error messages call the worker.
        command: Its command line. This process's id is appended.
        variables: Its environment variables.
        timeout: The seconds to wait for it to read or to reply.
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
        # In a separate process session, a worker does not receive Ctrl-C and can finish the epoch.
        self._process = subprocess.Popen(
            [*command, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output if quiet else None,
            cwd=folder,
            env=variables,
            bufsize=0,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        os.set_blocking(self._requests.fileno(), False)
        self._poll = {"read": select.poll(), "write": select.poll()}
        self._poll["read"].register(self._replies, select.POLLIN)
        self._poll["write"].register(self._requests, select.POLLOUT)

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

    def _wait(self, direction: str, timeout: float) -> None:
        # Count short waits and not clock time, so that a suspension by Ctrl-Z causes no timeout.
        waited = 0.0
        while not self._poll[direction].poll(250):
            if (waited := waited + 0.25) >= timeout:
                raise self._failure(
                    f"did not answer for {timeout:g} s. If it is only slow, raise --worker_timeout."
                )

    def send(self, header: dict[str, Any], values: Any = ()) -> None:
        """Send a request, made of a JSON `header` and an array of `values`."""
        message = wire.encode(header, values)
        while message:
            self._wait("write", self._timeout)
            try:
                message = message[self._requests.write(message) or 0 :]
            except BrokenPipeError:
                raise self._death() from None

    def receive(self, timeout: float | None = None) -> tuple[dict[str, Any], np.ndarray]:
        """Wait for a reply, and return its header and its values as a flat array.

        `timeout`, in seconds, overrides the worker's default.
        """

        def read(size: int) -> bytes:
            data = b""
            while len(data) < size:
                self._wait("read", timeout or self._timeout)
                if not (chunk := self._replies.read(size - len(data))):
                    raise self._death()
                data += chunk
            return data

        header, values = wire.decode(read)
        if "error" in header:
            raise RunError(f"{self._name} raised {header['error']}")
        return header, values

    def fileno(self) -> int:
        """The pipe of its replies, for `select`."""
        return self._replies.fileno()

    def close(self) -> None:
        """Kill the worker and its process group, and close its pipes."""
        if not self._output.closed:  # The group may outlive a worker that has died.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        for stream in (self._requests, self._replies, self._output):
            stream.close()


def python_worker(
    name: str, module: str, timeout: float, folder: Path, *arguments: str, quiet: bool = True
) -> Worker:
    """A worker that runs one of our modules in `folder`, and can import what this process can."""
    # A worker must take neither the learner's GPU nor the other workers' cores.
    variables = {"OMP_NUM_THREADS": "1", **os.environ, "JAX_PLATFORMS": "cpu"}
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    return Worker(
        name, [sys.executable, "-m", module, *arguments], variables, timeout, folder, quiet
    )


class Pool:
    """A `Simulator` whose environment i lives in worker i mod n, for n workers.

    `start` launches the worker with a given index, and n is at most `most_workers`. A subclass sets
    `spec`.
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
                worker.send(
                    {"do": "reset", "index": int(ids[row] // count), "seed": int(seeds[row])}
                )
            for worker, row in busy:
                obs[row] = worker.receive()[1]
        return obs

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Apply `actions` [environments, action size] in the environments `ids`, by default all.

        Returns the results of `split_rows` for all environments. Only the rows `ids` are valid.
        """
        count, size = len(self._workers), self.spec.reported_size
        ids = np.arange(len(actions)) if ids is None else ids
        for k, worker in enumerate(self._workers):
            running = (ids[ids % count == k] // count).tolist()
            worker.send({"do": "step", "indices": running}, actions[k::count])
        width = size + 3 + math.prod(self.spec.cost_shape)
        rows = np.empty((len(actions), width))
        for k, worker in enumerate(self._workers):
            rows[k::count] = worker.receive()[1].reshape(-1, width)
        return split_rows(rows, self.spec)

    def close(self) -> None:
        """Kill all the workers."""
        while self._workers:
            self._workers.pop().close()
