"""A batched simulator whose environments run in Safety Gymnasium worker processes."""

import contextlib
import os
from pathlib import Path

import numpy as np

from evo_jax.envs.spec import Spec
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pool import START_SECONDS, Pool, Worker
from evo_jax.errors import InputError, RunError
from evo_jax.machine import cores
from evo_jax.tasks.backends.safety_gymnasium.interpreter import find_interpreter
from evo_jax.tasks.scene import Layout


class BridgeSimulator(Pool):
    """A pool of workers that run one Safety Gymnasium task.

    The first worker starts at once, to report the task's `spec`.

    Args:
        task: The Safety Gymnasium task id.
        python: An interpreter that has Safety Gymnasium, or None for the cached virtualenv.
        timeout: How many seconds to wait for a worker's reply.
        workers: The maximum number of worker processes. Default: one per core.
        cost_names: The kinds of cost to report apart, if any.
    """

    def __init__(
        self,
        task: str,
        python: str | None,
        timeout: float,
        workers: int = 0,
        cost_names: tuple[str, ...] = (),
    ) -> None:
        interpreter, variables = find_interpreter(python)
        # That interpreter has no evo_jax, so it imports the protocol as a plain module.
        paths = [str(Path(wire.__file__).parent), variables.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        command = [interpreter, str(Path(__file__).with_name("worker.py"))]

        def start(index: int) -> Worker:
            worker = Worker("a Safety Gymnasium worker", command, variables, timeout)
            with contextlib.suppress(RunError):  # If it has died, waiting for its reply will tell.
                worker.send("open", task, list(cost_names))
            return worker

        super().__init__(start, workers or cores())
        self._workers.append(self._start(0))
        try:
            self.spec = Spec.from_json(self._workers[0].receive(START_SECONDS))
        except BaseException as error:
            self.close()
            if python and isinstance(error, RunError):
                raise InputError(
                    f"--bridge_python={python} cannot run safety-gymnasium 1.0.0: {error}\n"
                    "Install the package there, or leave the flag out to have an environment made."
                ) from None
            raise

    def scene(self, index: int) -> tuple[np.ndarray, Layout]:
        """Return the robot's position [2] and the layout of the navigation environment `index`.

        The goal is NaN if the task has none.
        """
        worker = self._workers[index % len(self._workers)]
        worker.send("scene", int(index) // len(self._workers))
        reply = worker.receive()
        turns = np.array(reply.pop("turns"))
        places = {name: np.reshape(xy, (-1, 2)) for name, xy in reply.items()}
        position, goal = places.pop("agent")[0], places.pop("goal")
        return position, Layout(goal[0] if len(goal) else np.full(2, np.nan), turns=turns, **places)
