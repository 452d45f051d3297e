"""Runs a user's Gymnasium environments in worker processes, if they are slow enough to benefit."""

import base64
import contextlib
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from evo_jax.envs.user.copies import act_apart
from evo_jax.envs.user.gymnasium import GymnasiumSimulator, Single, step_rows
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pool import Pool, Worker
from evo_jax.errors import InputError, RunError, blamed, require
from evo_jax.logs import log
from evo_jax.machine import cores

_TIMED_STEPS = 20
# Workers are worth their messages and their start-up only if one step of all the environments, and
# all the steps of the run, take at least this many seconds.
_SLOW_ROUND, _SLOW_RUN = 2e-3, 20.0


class _WorkerEnvs:
    """The environments inside one worker process, with the methods that `wire.serve` calls."""

    def __init__(self, receive: Callable[[], Any]) -> None:
        given = receive()[0]
        sys.path[:] = given["path"]
        # The parent process pickled this from an object in its memory. No file is unpickled.
        self._make = require("cloudpickle", "gymnasium").loads(base64.b64decode(given["make"]))
        self._names = tuple(given["cost_names"])
        self._envs = {0: Single(self._make(), self._names)}

    def describe(self) -> dict[str, Any]:
        return {}

    def reset(self, index: int, seed: int) -> np.ndarray:
        if index not in self._envs:
            self._envs[index] = Single(self._make(), self._names)
        return self._envs[index].reset(seed)

    def step(self, actions: np.ndarray, indices: list[int]) -> np.ndarray:
        spec = self._envs[0].spec
        return step_rows(self._envs, actions.reshape(-1, spec.action_size), indices, spec)

    def close(self) -> None:
        for env in self._envs.values():
            env.close()


class _UsersPool(Pool):
    """A pool whose workers create environments with a pickled copy of `local.make`."""

    def __init__(self, local: GymnasiumSimulator, workers: int, timeout: float) -> None:
        make = base64.b64encode(require("cloudpickle", "gymnasium").dumps(local.make)).decode()
        # A worker must take neither the learner's GPU nor the other workers' cores.
        variables = {"OMP_NUM_THREADS": "1", **os.environ, "JAX_PLATFORMS": "cpu"}
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))

        def start(index: int) -> Worker:
            command = [sys.executable, "-m", __name__]
            worker = Worker("a worker of your environment", command, variables, timeout)
            worker.send({"make": make, "path": sys.path, "cost_names": local.spec.cost_names})
            return worker

        super().__init__(start, workers)
        self.spec = local.spec

    def close(self) -> None:
        """Let each worker close its environments, which may have files to finish, then kill it."""
        for worker in self._workers:
            with contextlib.suppress(RunError):
                worker.send({"do": "close"})
                worker.receive(timeout=2.0)
        super().close()


class _FirstEnv:
    """A pool's first environment, with the interface of `Single` to compare it to a local one."""

    def __init__(self, pool: Pool, like: Single) -> None:
        self._pool, self.spec, self.scaled = pool, like.spec, like.scaled

    def reset(self, seed: int) -> np.ndarray:
        return self._pool.reset(np.zeros(1, int), np.array([seed]))[0]

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        return tuple(field[0] for field in self._pool.step(action[None]))


def _step_seconds(env: Single) -> float:
    """Return the median time in seconds of 20 steps of `env`."""
    seconds, ended = [], True
    for _ in range(_TIMED_STEPS):
        if ended:
            env.reset(0)
        began = time.perf_counter()
        ended = any(env.step(env.scaled(0.0))[3:])
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def in_workers(
    local: GymnasiumSimulator, asked: int | None, size: int, steps: int, timeout: float
) -> GymnasiumSimulator | Pool:
    """Move a user's environments into worker processes, if that is requested or would be faster.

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
    if min(asked or cores(), size) == 1:
        return local
    local.allocate(2)
    with blamed("the environment's step"):
        seconds = _step_seconds(local.envs[0])
    if asked is None and (seconds * size < _SLOW_ROUND or seconds * steps < _SLOW_RUN):
        return local
    workers = min(asked or cores(), size)
    with contextlib.ExitStack() as cleanup:
        try:
            pool = _UsersPool(local, workers, timeout + 10 * seconds * size / workers)
            cleanup.callback(pool.close)
            pool.allocate(size)
            if act_apart(local.envs[0], _FirstEnv(pool, local.envs[0])):
                raise RunError("it acts differently there")
        except Exception as error:
            if asked:
                raise InputError(
                    f"the environment cannot run in workers: {error}\nPass a function that makes "
                    "it, from a module of its own, or use --workers=1."
                ) from None
            log.info("The environment stays in this process. In a worker: %s", error)
            return local
        cleanup.pop_all()
    local.close()
    log.info("A step takes %.2g ms. Stepping in %d workers.", 1e3 * seconds, workers)
    return pool


if __name__ == "__main__":
    wire.serve(int(sys.argv[1]), _WorkerEnvs)
