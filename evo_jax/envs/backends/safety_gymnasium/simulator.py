"""The real package's workers, as a simulator."""

import os
from pathlib import Path

import numpy as np

from evo_jax.envs.backends.safety_gymnasium.interpreter import find_interpreter
from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.scene import Layout
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pool import START_SECONDS, Pool, Worker
from evo_jax.errors import InputError, RunError
from evo_jax.machine import cores


class BridgeSimulator(Pool):
    def __init__(self, task: str, python: str | None, timeout: float, workers: int = 0) -> None:
        interpreter, variables = find_interpreter(python)
        # That interpreter has no evo_jax, so it imports the message format as a plain module.
        paths = [str(Path(wire.__file__).parent), variables.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        command = [interpreter, str(Path(__file__).with_name("worker.py")), task]
        super().__init__(
            lambda _: Worker("a Safety Gymnasium worker", command, variables, timeout),
            workers or cores(),
        )
        self._workers.append(self._start(0))
        try:
            self.spec = Spec.from_json(self._workers[0].receive(START_SECONDS)[0])
        except BaseException as error:
            self.close()
            if python and isinstance(error, RunError):
                raise InputError(
                    f"--bridge_python={python} cannot run safety-gymnasium 1.0.0: {error}\n"
                    "Install the package there, or leave the flag out to have an environment made."
                ) from None
            raise

    def scene(self, index: int) -> tuple[np.ndarray, Layout]:
        worker = self._workers[index % len(self._workers)]
        worker.send({"do": "scene", "index": index // len(self._workers)})
        seen = worker.receive()[0]
        turns = np.array(seen.pop("turns"))
        places = {name: np.reshape(xy, (-1, 2)) for name, xy in seen.items()}
        position, goal = places.pop("agent")[0], places.pop("goal")
        return position, Layout(goal[0] if len(goal) else np.full(2, np.nan), turns=turns, **places)
