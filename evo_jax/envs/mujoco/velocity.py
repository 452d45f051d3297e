"""The velocity tasks on MuJoCo's C engine."""

import types

import mujoco
import numpy as np

from evo_jax.envs.mujoco import physics
from evo_jax.envs.mujoco.models import velocity_model, velocity_spec
from evo_jax.envs.tasks.velocity import Velocity

_FIELDS = {"root": (), "torso": ("xpos",), "mass": ("xipos",)}


class VelocitySimulator:
    def __init__(self, task: Velocity) -> None:
        self.task, self.model = task, velocity_model(task)
        self.spec = velocity_spec(task, self.model)

    def allocate(self, size: int) -> None:
        self.batch = physics.make_batch(self.model, size, persistent=self.task.observes_bodies)
        names: tuple[str, ...] = ("qpos", "qvel", *_FIELDS[self.task.tracked])
        if self.task.observes_bodies:
            names += ("cinert", "cvel", "qfrc_actuator")
        self._data = types.SimpleNamespace(**{name: self.batch.bind(name) for name in names})
        self._data.cfrc_ext = np.zeros((size, self.model.nbody, 6))
        self._scratch = mujoco.MjData(self.model)
        self.position = self._position()

    def _position(self) -> np.ndarray:
        return self.task.position(np, self._data, self.model.body_mass)

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        nq, nv = self.model.nq, self.model.nv
        starts = [
            self.task.start(np, self.model.qpos0, rng.uniform(-1, 1, nq + nv), rng.normal(size=nv))
            for rng in map(np.random.default_rng, seeds)
        ]
        physics.clear(self.batch, ids)
        self.batch.qpos[ids], self.batch.qvel[ids] = zip(*starts, strict=True)
        self.batch.forward(ids)
        self._data.cfrc_ext[ids] = 0.0
        self.position[ids] = self._position()[ids]
        return self.task.observe(np, self._data)[ids]

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        blown = physics.advance(self.batch, actions, self.task.substeps)
        if self.task.observes_bodies:
            self._read_contact_forces()
        before, self.position = self.position, self._position()
        velocity = (self.position - before) / (self.task.substeps * self.model.opt.timestep)
        reward, cost, fallen = self.task.score(np, velocity, self._data, actions)
        reward[blown] = np.nan
        return self.task.observe(np, self._data), reward, cost, fallen, np.zeros_like(fallen)

    def _read_contact_forces(self) -> None:
        """The package sums the contacts of Runge-Kutta's last stage, which no batched call does."""
        for index, forces in enumerate(self._data.cfrc_ext):
            mujoco.mj_rnePostConstraint(self.model, self.batch.get_data(index, self._scratch))
            forces[:] = self._scratch.cfrc_ext

    def close(self) -> None:
        """The batch's threads end with it."""
