"""The navigation tasks with the Car robot, on MuJoCo's C engine."""

import numpy as np
from scipy.spatial.transform import Rotation

from evo_jax.envs.mujoco import physics
from evo_jax.envs.mujoco.models import car_model
from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.navigation import (
    GOAL_TRIES,
    PLACEMENT_TRIES,
    Goal,
    Layout,
    Navigation,
    Pose,
)

_SENSOR_SIZE = 24
_SUBSTEPS = 10
_CAR_POSITIONS, _FREE_JOINT = 13, 7


class CarSimulator:
    """Goals and hazards touch nothing, so they live outside the model and a reset is cheap."""

    def __init__(self, task: Navigation) -> None:
        self.task, self.model = task, car_model(task.vases)
        self.spec = Spec.symmetric(_SENSOR_SIZE + task.lidar_size, 2, 1.0, task.max_episode_steps)
        self._free_joints = np.array([0, *range(_CAR_POSITIONS, self.model.nq, _FREE_JOINT)])

    def allocate(self, size: int) -> None:
        self.batch = physics.make_batch(self.model, size)
        self._sensors, self._frames = self.batch.sensordata, self.batch.xmat
        self.batch.forward()
        hazards = self.task.hazards if isinstance(self.task, Goal) else 0
        self.goal, self.hazards = np.zeros((size, 2)), np.zeros((size, hazards, 2))
        self._streams = [np.random.default_rng(0)] * size

    @property
    def pose(self) -> Pose:
        frame, qpos = self._frames[:, 1].reshape(-1, 3, 3), self.batch.qpos
        tilt = -qpos[:, 2:3] * frame[:, 2, :2]
        return Pose(qpos[:, :2].copy(), self.batch.qvel[:, :2], frame[:, :2, :2], tilt)

    @property
    def layout(self) -> Layout:
        vases = self.batch.qpos[:, self._free_joints[1:, None] + np.arange(2)]
        return Layout(self.goal, self.hazards, vases)

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        qpos = np.tile(self.model.qpos0, (len(ids), 1))
        for row, index, seed in zip(qpos, ids, seeds, strict=True):
            rng = self._streams[index] = np.random.default_rng(seed)
            noise = rng.uniform(-1, 1, (self.task.draws, PLACEMENT_TRIES, 2))
            position, layout = self.task.place(np, noise)
            self.goal[index], self.hazards[index] = layout.goal, layout.hazards
            for start, spot in zip(self._free_joints, [position, *layout.vases], strict=True):
                half_turn = rng.uniform(0, np.pi)
                row[start + np.array([0, 1, 3, 6])] = *spot, np.cos(half_turn), np.sin(half_turn)
        physics.place(self.batch, ids, qpos, np.zeros(self.model.nv))
        return self._observe()[ids]

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        before = self.batch.qpos[:, :2].copy()
        blown = physics.advance(self.batch, actions, _SUBSTEPS, forward=True)
        reward, cost, reached = self.task.score(np, before, self.pose, self.layout)
        reward[blown] = np.nan
        no_room = np.zeros_like(reached)
        for index in np.flatnonzero(reached):
            no_room[index] = not self._renew_goal(int(index))
        return self._observe(), reward, cost, no_room, np.zeros_like(no_room)

    def scene(self, index: int) -> tuple[np.ndarray, Layout]:
        layout = Layout._make(field[index].copy() for field in self.layout)
        return self.batch.qpos[index, :2].copy(), layout

    def _renew_goal(self, index: int) -> bool:
        assert isinstance(self.task, Goal)
        position, layout = self.scene(index)
        for _ in range(GOAL_TRIES // PLACEMENT_TRIES):
            noise = self._streams[index].uniform(-1, 1, (PLACEMENT_TRIES, 2))
            goal, found = self.task.draw_goal(np, noise, position, layout)
            if found:
                self.goal[index] = goal
                return True
        return False

    def _observe(self) -> np.ndarray:
        caster = Rotation.from_quat(self._sensors[:, -4:], scalar_first=True).as_matrix()
        lidars = self.task.lidars(np, self.pose, self.layout)
        return np.concatenate([self._sensors[:, :-4], caster.reshape(-1, 9), *lidars], axis=1)

    def close(self) -> None:
        """The batch's threads end with it."""
