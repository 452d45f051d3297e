"""A batch of simulations of one model, on a thread for each core."""

import contextlib

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from evo_jax.machine import cores

BLOW_UPS = [
    int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{name}")) for name in ("QPOS", "QVEL", "QACC")
]


def make_batch(model: mujoco.MjModel, size: int) -> Batch:
    # Blow-ups are counted in the run's metrics. MuJoCo would also drop a log in the user's folder.
    log = mujoco.MjLogConfig.get()
    log.logto_file = False
    log.set()
    return Batch(model, size, min(cores(), size))


def clear(batch: Batch, ids: np.ndarray) -> None:
    """Put the simulations `ids` in the model's first state, to be changed and then run forward."""
    batch.reset(ids, stage=mujoco.mjtStage.mjSTAGE_NONE)


def advance(
    batch: Batch,
    actions: np.ndarray,
    substeps: int,
    forward: bool = False,
    mocap_path: np.ndarray | None = None,
) -> np.ndarray:
    """Step every simulation, and say which blew up: MuJoCo itself restarts those silently.

    `mocap_path` [simulations, substeps, bodies, 3] moves the mocap bodies before each substep.
    """
    before = batch.warning[:, BLOW_UPS, 1]
    batch.ctrl[:] = actions
    stage = mujoco.mjtStage.mjSTAGE_ACC if forward else mujoco.mjtStage.mjSTAGE_NONE
    with contextlib.suppress(SimulationError):  # `status` says which.
        if mocap_path is None:
            batch.step(nstep=substeps, stage=stage)
        else:
            path = mocap_path.reshape(len(actions), substeps, -1)
            batch.rollout(substeps, path, mujoco.mjtState.mjSTATE_MOCAP_POS, record=())
            batch.forward(stage=stage)
    return (batch.status != 0) | (batch.warning[:, BLOW_UPS, 1] > before).any(axis=1)
