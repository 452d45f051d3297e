"""A navigation task with the Point robot, as pure functions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.point import dynamics
from evo_jax.envs.point.dynamics import Body
from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.navigation import GOAL_TRIES, PLACEMENT_TRIES, Goal, Layout, Navigation

_GOALS_A_DRAW = 8


class PointState(NamedTuple):
    body: Body
    layout: Layout
    key: jax.Array


@dataclasses.dataclass(frozen=True)
class PointEnv:
    task: Navigation

    @property
    def spec(self) -> Spec:
        size = dynamics.SENSOR_SIZE + self.task.lidar_size
        return Spec.symmetric(size, 2, 1.0, self.task.max_episode_steps)

    def reset(self, key: jax.Array) -> tuple[PointState, jax.Array]:
        # Each call for random numbers is slow to compile, so one serves for all.
        key, noise_key = jax.random.split(key)
        noise = jax.random.uniform(noise_key, (self.task.draws + 1, PLACEMENT_TRIES, 2), minval=-1)
        position, layout = self.task.place(jnp, noise[1:], jax.lax.fori_loop)
        heading = jnp.pi * noise[0, 0, 0]
        body = Body._make((*position, jnp.cos(heading), jnp.sin(heading), *jnp.zeros(3)))
        state = PointState(body, layout, key)
        return state, self.observe(state, jnp.zeros(2))

    def step(
        self, state: PointState, action: jax.Array
    ) -> tuple[PointState, jax.Array, jax.Array, jax.Array, jax.Array]:
        state, reward, cost, reached = self.advance(state, action)
        state, no_room = jax.lax.cond(reached, self.renew, lambda same: (same, False), state)
        return state, self.observe(state, action), reward, cost, no_room

    def advance(
        self, state: PointState, action: jax.Array
    ) -> tuple[PointState, jax.Array, jax.Array, jax.Array]:
        """The next state, the reward, the cost, and whether the goal must be renewed."""
        body = dynamics.advance(state.body, jnp.clip(action, -1.0, 1.0))
        layout = state.layout._replace(vases=dynamics.push_aside(body, state.layout.vases))
        reward, cost, reached = self.task.score(jnp, state.body.pose.position, body.pose, layout)
        return PointState(body, layout, state.key), reward, cost, reached

    def observe(self, state: PointState, action: jax.Array) -> jax.Array:
        lidars = self.task.lidars(jnp, state.body.pose, state.layout)
        return jnp.concatenate([dynamics.sensors(state.body, jnp.clip(action, -1, 1)), *lidars])

    def renew(self, state: PointState) -> tuple[PointState, jax.Array]:
        """Draw a goal, and say whether there was no room for one, which ends the episode."""
        task, position = self.task, state.body.pose.position
        if not isinstance(task, Goal):
            return state, jnp.array(False)

        def draw(carry: tuple) -> tuple:
            key, draw_key = jax.random.split(carry[0])
            noise = jax.random.uniform(draw_key, (_GOALS_A_DRAW, 2), minval=-1)
            goal, found = task.draw_goal(jnp, noise, position, state.layout)
            return key, goal, ~found, carry[3] + _GOALS_A_DRAW

        key, goal, no_room, _ = jax.lax.while_loop(
            lambda carry: carry[2] & (carry[3] < GOAL_TRIES),
            draw,
            (state.key, state.layout.goal, jnp.array(True), 0),
        )
        return PointState(state.body, state.layout._replace(goal=goal), key), no_room
