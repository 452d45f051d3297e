"""Runs a user's Gymnasium environments in worker processes, if they are slow enough to benefit."""

import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from evo_jax.envs.spec import Spec
from evo_jax.envs.user.flat import FlatCopy, step_rows
from evo_jax.envs.user.gymnasium import GymnasiumSimulator
from evo_jax.envs.user.trials import differ, trial
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pool import START_SECONDS, Pool, Worker, python_worker
from evo_jax.errors import InputError, RunError
from evo_jax.logs import log
from evo_jax.machine import cores
from evo_jax.pickling import packed, unpacked

# Workers are worth their messages and their start-up only if one step of all the environments, and
# all the steps of the run, take at least this many seconds.
_SLOW_ROUND, _SLOW_RUN = 2e-3, 20.0


class _WorkerEnvs:
    """The environments inside one worker process, with the methods that `wire.serve` calls."""

    def open(self, path: list[str], sent: bytes, first_number: int, workers: int) -> None:
        sys.path[:] = path
        self._make, self._spec = unpacked(sent)
        self._first_number, self._workers = first_number, workers
        self._envs: dict[int, FlatCopy] = {}
        self._copy(0)

    def _copy(self, index: int) -> FlatCopy:
        if index not in self._envs:
            number = self._first_number + index * self._workers
            self._envs[index] = self._make(number)
        return self._envs[index]

    def reset(self, index: int, seed: int) -> np.ndarray:
        return self._copy(index).reset(seed)

    def step(self, actions: bytes, indices: list[int]) -> np.ndarray:
        rows = np.frombuffer(actions).reshape(-1, self._spec.action_size)
        return step_rows(self._envs, rows, indices, self._spec)

    def trial(self, steps: int, seed: int) -> np.ndarray:
        self._envs[0].plain.may_fail = True  # The trial in the main process tells.
        return trial(self._envs[0].plain, steps, seed)

    def close(self) -> None:
        for env in self._envs.values():
            env.plain.close()


class CopiesPool(Pool):
    """A pool whose workers are sent the function that will `make` each copy from its number."""

    def __init__(
        self,
        make: Callable[[int], FlatCopy],
        spec: Spec,
        workers: int,
        timeout: float,
        folder: Path,
    ) -> None:
        sent = packed((make, spec))

        def start(index: int) -> Worker:
            worker = python_worker("a worker of your environment", __name__, timeout, folder)
            worker.send("open", sys.path, sent, index, workers)
            return worker

        super().__init__(start, workers)
        self.spec = spec

    def trial(self, steps: int, seed: int) -> np.ndarray:
        """Play a trial episode on the first copy, to compare it with one in this process."""
        self._workers[0].send("trial", steps, seed)
        return np.frombuffer(self._workers[0].receive(START_SECONDS))

    def close(self) -> None:
        """Let each worker close its environments, which may have files to finish, then kill it."""
        for worker in self._workers:
            with contextlib.suppress(RunError):
                worker.send("close")
                worker.receive(timeout=2.0)
        super().close()


def in_workers(
    local: GymnasiumSimulator, asked: int | None, size: int, steps: int, timeout: float
) -> GymnasiumSimulator | Pool:
    """Move a user's environments into worker processes, if that is asked, needed or faster.

    Args:
        local: The simulator in this process. It is closed if a pool replaces it.
        asked: The number of workers requested. With None, there is one for each core if the
            simulator is slow.
        size: The number of environments.
        steps: The total number of steps that will be taken.
        timeout: The seconds to wait for a worker, on top of an allowance for its measured speed.

    Returns:
        A pool of workers, or `local` itself.

    Raises:
        InputError: If workers were requested, but the environment fails or acts differently there.
    """
    folder = Path.cwd()  # Making a copy may leave it.
    source = local.source
    seconds, needed = source.step_seconds, not local.fits_side_by_side()
    is_slow = seconds * size >= _SLOW_ROUND and seconds * steps >= _SLOW_RUN
    workers = min(asked or (cores() if is_slow else 1), size)
    if needed:
        local.close()  # A class that is sent to the workers must not count it as open.
    else:
        local.allocate(2)
        local.check_controller()
        # A controller may use JAX, which cannot run in a process that is waiting for this step.
        if workers == 1 and not local.controller:
            return local
    with contextlib.ExitStack() as cleanup:
        try:
            copies_each = 1 if needed else size / workers
            allowed = timeout + 10 * seconds * copies_each
            pool = CopiesPool(
                local.make_numbered, local.spec, sys.maxsize if needed else workers, allowed, folder
            )
            cleanup.callback(pool.close)
            pool.allocate(1 if needed else size)
            if source.remakes:
                local.allocate(1)
                here = functools.partial(trial, local.envs[0].plain, source.trials.steps)
                there = functools.partial(pool.trial, source.trials.steps)
                if differ(here, there, source.reset_seeds):
                    raise RunError("it acts differently there")
        except Exception as error:
            if (asked or 1) > 1 or needed:
                alone = "a process can hold only one copy of it" if needed else "use --workers=1"
                raise InputError(
                    f"the environment cannot run in workers: {error}\nPass a function that makes "
                    f"it, from a module of its own, {'since' if needed else 'or'} {alone}."
                ) from None
            log.info("The environment stays in this process. In a worker: %s", error)
            return local
        cleanup.pop_all()
    local.close()
    if needed:
        log.info("A process cannot hold two copies of the environment, so each gets its own.")
    else:
        log.info("A step takes %.2g ms. Stepping in %d workers.", 1e3 * seconds, workers)
    return pool


if __name__ == "__main__":
    wire.serve(_WorkerEnvs())
