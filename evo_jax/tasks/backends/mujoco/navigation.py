"""The navigation tasks on MuJoCo's C engine."""

import numpy as np
from scipy.spatial.transform import Rotation

from evo_jax.tasks.backends.mujoco import physics
from evo_jax.tasks.backends.mujoco.scenes import navigation_model
from evo_jax.tasks.navigation import Moment, Navigation
from evo_jax.tasks.scene import (
    GOAL_TRIES,
    GREMLIN_LIFT,
    PLACEMENT_TRIES,
    Layout,
    Touch,
    gremlin_offset,
)
from evo_jax.tasks.senses import Pose

_SUBSTEPS = 10


def _yaw_quaternions(angles: np.ndarray) -> np.ndarray:
    """Return the quaternions [..., 4] of rotations by `angles` [...] about the vertical axis."""
    return np.stack([np.cos(angles / 2), 0 * angles, 0 * angles, np.sin(angles / 2)], axis=-1)


class NavigationSimulator:
    """A batch of environments of one navigation `task`. Call `allocate` before using it.

    Posts are the fixed solid objects and movers are the movable ones, as in `tasks/scene.py`.
    """

    def __init__(self, task: Navigation) -> None:
        self.task, self.model = task, navigation_model(task)
        self.spec = task.spec
        self._posts, self._movers = (g.number if g else 0 for g in (task.posts, task.movers))
        self._senses = self.model.nsensordata - self._posts - self._movers

    def allocate(self, size: int) -> None:
        """Create `size` environments."""
        self.batch = batch = physics.make_batch(self.model, size)
        self._sensors, self._frames = batch.sensordata, batch.xmat
        batch.forward()
        # Views of the movers' free joints, which come last.
        self._places = batch.qpos[:, self.model.nq - 7 * self._movers :].reshape(size, -1, 7)
        self._speeds = batch.qvel[:, self.model.nv - 6 * self._movers :].reshape(size, -1, 6)
        self._streams = [np.random.default_rng(0)] * size
        # Each episode's initial layout, except that the goal and the timer are kept up to date.
        self.placed = Layout._make(
            None if part is None else np.repeat(np.asarray(part)[None], size, axis=0)
            for part in self._sample(self._streams[0])[1]
        )

    def _sample(self, rng: np.random.Generator) -> tuple[np.ndarray, Layout]:
        """Sample the robot's position [2] and a layout, retrying until everything fits."""
        while True:
            noise = rng.uniform(-1, 1, (self.task.draws, PLACEMENT_TRIES, 2))
            position, layout, fits = self.task.place(np, noise)
            if fits:
                return position, layout._replace(turns=rng.uniform(0, 2 * np.pi, self._movers))

    def _store_layout(self, index: int, layout: Layout) -> None:
        for kept, part in zip(self.placed, layout, strict=True):
            if kept is not None:
                kept[index] = part

    @property
    def moment(self) -> Moment:
        """The robot's current pose and the current layout, batched over the environments."""
        frame, qpos = self._frames[:, 1].reshape(-1, 3, 3), self.batch.qpos
        height = qpos[:, 2].copy() if self.task.robot == "Car" else self.model.body_pos[1, 2:]
        tilt = -height[:, None] * frame[:, 2, :2]
        pose = Pose(qpos[:, :2].copy(), self.batch.qvel[:, :2], frame[:, :2, :2], tilt, height)
        if not self.task.movers:
            return Moment(pose, self.placed)
        places = self._places.copy()
        moved = {self.task.movers.kind: places[..., :2], "box_height": places[:, 0, 2]}
        turns = 2 * np.arctan2(places[..., 6], places[..., 3])
        return Moment(pose, self.placed._replace(turns=turns, **moved))

    def pin(self) -> None:
        """Move the mocap bodies (the posts and the gremlins' targets) to the layout in `placed`."""
        if self.task.posts:
            self.batch.mocap_pos[:, : self._posts, :2] = self.placed.of(self.task.posts.kind)
        if self.placed.gremlins is not None:
            self.batch.mocap_quat[:, self._posts :] = _yaw_quaternions(self.placed.turns)
            self.batch.mocap_pos[:, self._posts :, :2] = self.placed.gremlins

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Reset the environments `ids` [n] with `seeds` [n].

        Returns their first observations, [n, observation size].
        """
        physics.clear(self.batch, ids)
        for index, seed in zip(ids, seeds, strict=True):
            rng = self._streams[index] = np.random.default_rng(seed)
            position, layout = self._sample(rng)
            self._store_layout(index, layout)
            heading, qpos = np.array(rng.uniform(0, 2 * np.pi)), self.batch.qpos[index]
            qpos[:2] = position
            if self.task.robot == "Car":
                qpos[3:7] = _yaw_quaternions(heading)
            else:
                qpos[2] = heading
            if self.task.movers:
                self._places[index, :, :2] = layout.of(self.task.movers.kind)
                self._places[index, :, 3:] = _yaw_quaternions(layout.turns)
        self.pin()
        self.batch.forward(ids)
        return self._observe()[ids]

    def _advance(self, actions: np.ndarray) -> np.ndarray:
        """Run one step of physics, moving any gremlins' targets. Returns which ones diverged."""
        if not (gremlins := self.task.group("gremlins")):
            return physics.advance(self.batch, actions, _SUBSTEPS, forward=True)
        times = self.batch.time.reshape(-1, 1) + self.model.opt.timestep * np.arange(_SUBSTEPS)
        path = np.repeat(self.batch.mocap_pos[:, None], _SUBSTEPS, axis=1)
        offsets = np.stack(gremlin_offset(np, times), axis=-1)
        path[:, :, self._posts :, :2] = self.placed.gremlins[:, None] + offsets[:, :, None]
        path[:, :, self._posts :, 2] = gremlins.size + GREMLIN_LIFT
        return physics.advance(self.batch, actions, _SUBSTEPS, forward=True, mocap_path=path)

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Apply `actions` [environments, 2] in every environment. `ids` is ignored.

        Returns:
            The observations [environments, observation size], then the reward, cost, terminated and
            truncated, each [environments]. The reward is NaN where the simulation diverged. An
            episode terminates if there is no room for a new goal. Truncated is always False,
            because the caller applies the time limit.
        """
        before, diverged = self.moment, self._advance(actions)
        touched = self._sensors[:, self._senses :] > 0
        speed = np.linalg.norm(self._speeds[..., :3], axis=-1).max(axis=1, initial=0)
        touch = Touch(touched[:, : self._posts], touched[:, self._posts :].any(axis=1), speed)
        layout, reward, cost, reached = self.task.score(np, before, self.moment, touch)
        self.placed = self.placed._replace(timer=layout.timer)
        reward[diverged] = np.nan
        no_room = np.zeros_like(reached)
        for index in np.flatnonzero(reached):
            no_room[index] = not self._renew(int(index))
        return self._observe(), reward, cost, no_room, np.zeros_like(no_room)

    def scene(self, index: int) -> tuple[np.ndarray, Layout]:
        """Return the robot's position [2] and a copy of the layout in the environment `index`."""
        pose, layout = self.moment
        parts = (None if part is None else part[index].copy() for part in layout)
        return pose.position[index], Layout._make(parts)

    def _renew(self, index: int) -> bool:
        """Give the environment `index` a new goal, and return whether there was room for one."""
        position, layout = self.scene(index)
        for _ in range(GOAL_TRIES // PLACEMENT_TRIES):
            noise = self._streams[index].uniform(-1, 1, (PLACEMENT_TRIES, 2))
            renewed, found = self.task.renew(np, noise, position, layout)
            if found:
                self.placed.goal[index] = renewed.goal
                if renewed.timer is not None:
                    self.placed.timer[index] = renewed.timer
                return True
        return False

    def _observe(self) -> np.ndarray:
        senses = [self._sensors[:, : self._senses]]
        if self.task.robot == "Car":
            caster = Rotation.from_quat(senses[0][:, -4:], scalar_first=True).as_matrix()
            senses = [senses[0][:, :-4], caster.reshape(-1, 9)]
        return np.concatenate([*senses, *self.task.lidars(np, *self.moment)], axis=1)

    def close(self) -> None:
        """Do nothing: the batch's threads end when it is garbage collected."""
