"""Creates, resets and steps a batch of MuJoCo simulations of one model."""

import contextlib

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from evo_jax.machine import cores

BLOW_UPS = [
    int(getattr(mujoco.mjtWarning, f"mjWARN_BAD{name}")) for name in ("QPOS", "QVEL", "QACC")
]


def make_batch(model: mujoco.MjModel, size: int) -> Batch:
    """Create `size` simulations of `model`, stepped by up to one thread per core."""
    # The run's metrics count divergences, so MuJoCo need not write a log in the user's folder.
    log = mujoco.MjLogConfig.get()
    log.logto_file = False
    log.set()
    return Batch(model, size, min(cores(), size))


def clear(batch: Batch, ids: np.ndarray) -> None:
    """Reset the simulations `ids` to the model's default state, without a forward pass.

    The caller then sets their initial state and calls `batch.forward`.
    """
    batch.reset(ids, stage=mujoco.mjtStage.mjSTAGE_NONE)


def advance(
    batch: Batch,
    actions: np.ndarray,
    substeps: int,
    forward: bool = False,
    mocap_path: np.ndarray | None = None,
) -> np.ndarray:
    """Step every simulation, and detect those that diverged, which MuJoCo resets without an error.

    Args:
        batch: The simulations, which are changed in place.
        actions: The controls, [simulations, action size].
        substeps: The number of physics steps.
        forward: Whether to end with a forward pass, so that sensors describe the final state.
        mocap_path: Positions to give the mocap bodies before each physics step,
            [simulations, substeps, bodies, 3].

    Returns:
        A mask [simulations] of the simulations that diverged.
    """
    before = batch.warning[:, BLOW_UPS, 1]
    batch.ctrl[:] = actions
    stage = mujoco.mjtStage.mjSTAGE_ACC if forward else mujoco.mjtStage.mjSTAGE_NONE
    with contextlib.suppress(SimulationError):  # `batch.status` shows which ones failed.
        if mocap_path is None:
            batch.step(nstep=substeps, stage=stage)
        else:
            path = mocap_path.reshape(len(actions), substeps, -1)
            batch.rollout(substeps, path, mujoco.mjtState.mjSTATE_MOCAP_POS, record=())
            batch.forward(stage=stage)
    return (batch.status != 0) | (batch.warning[:, BLOW_UPS, 1] > before).any(axis=1)
