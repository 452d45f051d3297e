"""Steps a batch from Python threads, to get the contact forces that Humanoid observes.

No batched call computes `cfrc_ext` as Safety Gymnasium does. It sums the contacts of the last
Runge-Kutta stage, and those exist only in the `MjData` of the thread that took the step.
"""

import concurrent.futures
from collections.abc import Iterator

import mujoco
import numpy as np
from mujoco.batch import Batch

from evo_jax.tasks.backends.mujoco.physics import BLOW_UPS

_STATE = mujoco.mjtState.mjSTATE_INTEGRATION.value


class BodyStepper:
    """Steps the simulations of `batch`, and keeps the `MjData` fields listed in `names`.

    The simulations' states stay in `batch`.

    Attributes:
        fields: For each of `names` and for "cfrc_ext", an array [simulations, ...] of the values
            that each simulation's last step computed.
    """

    def __init__(self, batch: Batch, names: tuple[str, ...]) -> None:
        self._batch, self._derived = batch, {name: batch.bind(name) for name in names}
        self.fields = {name: np.array(values) for name, values in self._derived.items()}
        self.fields["cfrc_ext"] = np.zeros((batch.nsim, batch.model.nbody, 6))
        self._scratch = [mujoco.MjData(batch.model) for _ in range(batch.nthread)]
        self._pool = concurrent.futures.ThreadPoolExecutor(batch.nthread)

    def restarted(self, ids: np.ndarray) -> None:
        """Refresh `fields` for the simulations `ids`, after the batch's reset and forward pass."""
        for name, values in self.fields.items():
            values[ids] = self._derived[name][ids] if name in self._derived else 0.0

    def advance(self, actions: np.ndarray, substeps: int) -> np.ndarray:
        """Apply `actions` [simulations, action size] for `substeps` physics steps.

        Returns a mask [simulations] of the simulations that diverged.
        """
        self._batch.ctrl[:] = actions
        # The threads share one iterator, so each takes the next simulation when it is free.
        waiting, (main_data, *rest) = iter(range(len(actions))), self._scratch
        warnings = np.zeros((len(actions), len(main_data.warning)), int)
        others = [self._pool.submit(self._work, data, waiting, substeps, warnings) for data in rest]
        self._work(main_data, waiting, substeps, warnings)
        for other in others:
            other.result()
        return warnings[:, BLOW_UPS].sum(axis=1) > 0

    def _work(
        self, data: mujoco.MjData, waiting: Iterator[int], substeps: int, warnings: np.ndarray
    ) -> None:
        """Step simulations from `waiting` in this thread's `data`, and record their `warnings`."""
        model, states, counts = self._batch.model, self._batch.state, data.warning.number
        copies = [(rows, getattr(data, name)) for name, rows in self.fields.items()]
        for index in waiting:
            counts[:] = 0
            mujoco.mj_setState(model, data, states[index], _STATE)
            try:
                mujoco.mj_step(model, data, substeps)
            except mujoco.FatalError:
                mujoco.mj_resetData(model, data)
                counts[:] = 1
            mujoco.mj_rnePostConstraint(model, data)
            mujoco.mj_getState(model, data, states[index], _STATE)
            warnings[index] = counts
            for rows, values in copies:
                rows[index] = values
