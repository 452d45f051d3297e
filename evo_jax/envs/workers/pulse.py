"""Tells a loop that is slow from one that hangs, and who is to blame. Imports no JAX."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from evo_jax.envs.workers.pool import START_SECONDS

STARTING, MAKING_CONTROLLER, CONTROLLER, ENVIRONMENT = range(4)
_STAGES = ("making the environment", "making the controller", "the controller", "the environment")
PULSE_BYTES = 24
LOOK_SECONDS = 0.1


class Hang(BaseException):
    """Raised inside code that has hung. The user's `except Exception` cannot swallow it."""


class Pulse:
    """Three numbers that the loop writes, in `memory` that another process may share.

    They are a count of its calls, what it is calling, and the step of its episode.
    """

    def __init__(self, memory: Any = None) -> None:
        self._numbers = memoryview(bytearray(PULSE_BYTES) if memory is None else memory).cast("q")
        self._seen, self._still = -1, 0.0

    def beat(self, stage: int, step: int = 0) -> None:
        """Note that the loop is about to call the code of `stage`."""
        numbers = self._numbers
        numbers[0] += 1
        numbers[1], numbers[2] = stage, step

    @property
    def owner(self) -> str:
        """Whose code was called last: the "controller"'s or the "environment"'s."""
        return (
            "controller" if self._numbers[1] in (MAKING_CONTROLLER, CONTROLLER) else "environment"
        )

    @property
    def culprit(self) -> str:
        """That call in words."""
        return _STAGES[self._numbers[1]]

    @property
    def step(self) -> int:
        """The step at which it was called."""
        return self._numbers[2]

    def hang(self, waited: float, timeout: float) -> str | None:
        """Count `waited` seconds more, and say so if the loop has not moved for `timeout`.

        Short waits are counted and not the clock's time, so that Ctrl-Z causes no timeout.
        """
        self._still = self._still + waited if self._seen == self._numbers[0] else 0.0
        self._seen = self._numbers[0]
        allowed = max(timeout, START_SECONDS) if self._numbers[1] < CONTROLLER else timeout
        if self._still < allowed:
            return None
        self._still = 0.0
        return f"did not answer for {allowed:g} s. If it is only slow, raise --worker_timeout"


@contextlib.contextmanager
def guarded(pulse: Pulse, timeout: float) -> Iterator[None]:
    """Raise `Hang` in the block if `pulse` stops. Only the main thread can be interrupted so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    done, main, reasons = threading.Event(), threading.get_ident(), []

    def watch() -> None:
        while not done.wait(LOOK_SECONDS):
            if reason := pulse.hang(LOOK_SECONDS, timeout):
                reasons.append(reason)
                signal.pthread_kill(main, signal.SIGUSR2)

    def interrupt(*_: Any) -> None:
        if reasons and not done.is_set():
            raise Hang(reasons.pop())

    previous = signal.signal(signal.SIGUSR2, interrupt)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        signal.signal(signal.SIGUSR2, previous)
