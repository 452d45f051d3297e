"""A batch of simulations of one model, on a thread for each core."""

import contextlib

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from evo_jax.machine import cores

_BLOW_UPS = [
    int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{name}")) for name in ("QPOS", "QVEL", "QACC")
]


def make_batch(model: mujoco.MjModel, size: int, persistent: bool = False) -> Batch:
    # Blow-ups are counted in the run's metrics. MuJoCo would also drop a log in the user's folder.
    log = mujoco.MjLogConfig.get()
    log.logto_file = False
    log.set()
    return Batch(model, size, min(cores(), size), persistent)


def place(batch: Batch, ids: np.ndarray, qpos: np.ndarray, qvel: np.ndarray) -> None:
    """Start the simulations `ids` afresh from a state."""
    batch.reset(ids, stage=mujoco.mjtStage.mjSTAGE_NONE)
    batch.qpos[ids], batch.qvel[ids] = qpos, qvel
    batch.forward(ids)


def advance(batch: Batch, actions: np.ndarray, substeps: int, forward: bool = False) -> np.ndarray:
    """Step every simulation, and say which blew up: MuJoCo itself restarts those silently."""
    before = batch.warning[:, _BLOW_UPS, 1]
    batch.ctrl[:] = actions
    stage = mujoco.mjtStage.mjSTAGE_ACC if forward else mujoco.mjtStage.mjSTAGE_NONE
    with contextlib.suppress(SimulationError):  # `status` says which.
        batch.step(nstep=substeps, stage=stage)
    return (batch.status != 0) | (batch.warning[:, _BLOW_UPS, 1] > before).any(axis=1)
