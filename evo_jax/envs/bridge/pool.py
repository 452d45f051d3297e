"""The worker processes, seen from the learner as one simulator."""

import contextlib
import itertools
import os
import select
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.envs.bridge import wire
from evo_jax.envs.bridge.interpreter import find_interpreter
from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.navigation import Layout
from evo_jax.errors import InputError, RunError
from evo_jax.machine import cores

_START_SECONDS = 120.0


class _Worker:
    def __init__(self, python: str, variables: dict[str, str], task: str, timeout: float) -> None:
        self._timeout = timeout
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - closed by close().
        script = Path(__file__).with_name("worker.py")
        # In a session of its own, a worker misses Ctrl-C and can finish the epoch.
        self._process = subprocess.Popen(
            [python, script, task, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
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
        descriptor = self._output.fileno()
        start = max(os.fstat(descriptor).st_size - 2000, 0)
        lines = os.pread(descriptor, 2000, start).decode(errors="replace").strip().splitlines()
        last_words = "".join(f"\n  {line}" for line in lines[-5:])
        output = f"\nIts last output:{last_words}" if lines else ""
        return RunError(f"a Safety Gymnasium worker {what}{output}")

    def _death(self) -> RunError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        status = self._process.returncode or 0
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return self._failure(f"died ({cause}).")

    def _wait(self, direction: str, timeout: float) -> None:
        # Short waits, counted: time spent suspended by Ctrl-Z is not the worker's fault.
        waited = 0.0
        while not self._poll[direction].poll(250):
            if (waited := waited + 0.25) >= timeout:
                raise self._failure(
                    f"did not answer for {timeout:g} s. If it is only slow, raise --worker_timeout."
                )

    def send(self, header: dict[str, Any], values: Any = ()) -> None:
        message = wire.encode(header, values)
        while message:
            self._wait("write", self._timeout)
            try:
                message = message[self._requests.write(message) or 0 :]
            except BrokenPipeError:
                raise self._death() from None

    def receive(self, at_least: float = 0.0) -> tuple[dict[str, Any], np.ndarray]:
        def read(size: int) -> bytes:
            data = b""
            while len(data) < size:
                self._wait("read", max(self._timeout, at_least))
                if not (chunk := self._replies.read(size - len(data))):
                    raise self._death()
                data += chunk
            return data

        header, values = wire.decode(read)
        if "error" in header:
            raise RunError(f"a Safety Gymnasium worker raised {header['error']}")
        return header, values

    def close(self) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        for stream in (self._requests, self._replies, self._output):
            stream.close()


class BridgeSimulator:
    """Environment i lives in worker i mod n, of one worker a core."""

    def __init__(self, task: str, python: str | None, timeout: float) -> None:
        self._arguments = (*find_interpreter(python), task, timeout)
        self._workers = [_Worker(*self._arguments)]
        try:
            self.spec = Spec.from_json(self._workers[0].receive(_START_SECONDS)[0])
        except BaseException as error:
            self.close()
            if python and isinstance(error, RunError):
                raise InputError(
                    f"--bridge_python={python} cannot run safety-gymnasium 1.0.0: {error}\n"
                    "Install the package there, or leave the flag out to have an environment made."
                ) from None
            raise

    def allocate(self, size: int) -> None:
        """Workers make each environment at its first reset."""
        running = len(self._workers)
        for _ in range(min(cores(), size) - running):
            self._workers.append(_Worker(*self._arguments))
        for worker in self._workers[running:]:
            worker.receive(_START_SECONDS)

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        count = len(self._workers)
        obs = np.empty((len(ids), self.spec.observation_size))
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

    def scene(self, index: int) -> tuple[np.ndarray, Layout]:
        worker = self._workers[index % len(self._workers)]
        worker.send({"do": "scene", "index": index // len(self._workers)})
        places = {name: np.reshape(xy, (-1, 2)) for name, xy in worker.receive()[0].items()}
        goal = places["goal"][0] if len(places["goal"]) else np.full(2, np.nan)
        return places["agent"][0], Layout(goal, places["hazards"], places["vases"])

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        count, size = len(self._workers), self.spec.observation_size
        ids = np.arange(len(actions)) if ids is None else ids
        for k, worker in enumerate(self._workers):
            running = (ids[ids % count == k] // count).tolist()
            worker.send({"do": "step", "indices": running}, actions[k::count])
        rows = np.empty((len(actions), size + 4))
        for k, worker in enumerate(self._workers):
            rows[k::count] = worker.receive()[1].reshape(-1, size + 4)
        reward, cost, terminated, truncated = rows[:, size:].T
        return rows[:, :size], reward, cost, terminated > 0, truncated > 0

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
