"""The velocity tasks on MuJoCo's C engine."""

import types

import numpy as np

from evo_jax.tasks.backends.mujoco import physics
from evo_jax.tasks.backends.mujoco.bodies import BodyStepper
from evo_jax.tasks.backends.mujoco.models import velocity_model, velocity_spec
from evo_jax.tasks.velocity import Velocity

_TRACKED_FIELDS = {"root": (), "torso": ("xpos",), "mass": ("xipos",)}


class VelocitySimulator:
    """A batch of environments of one velocity `task`. Call `allocate` before using it."""

    def __init__(self, task: Velocity) -> None:
        self.task, self.model = task, velocity_model(task)
        self.spec = velocity_spec(task, self.model)

    def allocate(self, size: int) -> None:
        """Create `size` environments."""
        self.batch, self._bodies = physics.make_batch(self.model, size), None
        names: tuple[str, ...] = _TRACKED_FIELDS[self.task.tracked]
        fields = {name: self.batch.bind(name) for name in ("qpos", "qvel", *names)}
        if self.task.observes_bodies:
            self._bodies = BodyStepper(self.batch, (*names, "cinert", "cvel", "qfrc_actuator"))
            fields |= self._bodies.fields
        self._data = types.SimpleNamespace(**fields)
        self.position = self._position(self._data)

    def _position(self, data: types.SimpleNamespace) -> np.ndarray:
        return self.task.position(np, data, self.model.body_mass)

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Reset the environments `ids` [n] with `seeds` [n].

        Returns their first observations, [n, observation size].
        """
        nq, nv = self.model.nq, self.model.nv
        starts = [
            self.task.start(np, self.model.qpos0, rng.uniform(-1, 1, nq + nv), rng.normal(size=nv))
            for rng in map(np.random.default_rng, seeds)
        ]
        physics.clear(self.batch, ids)
        self.batch.qpos[ids], self.batch.qvel[ids] = zip(*starts, strict=True)
        self.batch.forward(ids)
        if self._bodies:
            self._bodies.restarted(ids)
        fresh = types.SimpleNamespace(**{k: rows[ids] for k, rows in vars(self._data).items()})
        self.position[ids] = self._position(fresh)
        return self.task.observe(np, fresh)

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Apply `actions` [environments, action size] in every environment. `ids` is ignored.

        Returns:
            The observations [environments, observation size], then the reward, cost, terminated and
            truncated, each [environments]. The reward is NaN where the simulation diverged.
            Truncated is always False, because the caller applies the time limit.
        """
        if self._bodies:
            diverged = self._bodies.advance(actions, self.task.substeps)
        else:
            diverged = physics.advance(self.batch, actions, self.task.substeps)
        before, self.position = self.position, self._position(self._data)
        velocity = (self.position - before) / (self.task.substeps * self.model.opt.timestep)
        reward, cost, fallen = self.task.score(np, velocity, self._data, actions)
        reward[diverged] = np.nan
        return self.task.observe(np, self._data), reward, cost, fallen, np.zeros_like(fallen)

    def close(self) -> None:
        """Do nothing: the batch's threads end when it is garbage collected."""
