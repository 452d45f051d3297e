"""A navigation task with the Point robot, as pure functions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.point import dynamics
from evo_jax.envs.point.dynamics import Body
from evo_jax.envs.protocol import Spec
from evo_jax.envs.sparse import where_wanted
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
        state, *outcome = self.advance(state, action)
        return state, self.observe(state, action), outcome[0], outcome[1], outcome[2]

    def advance(
        self, state: PointState, action: jax.Array
    ) -> tuple[PointState, jax.Array, jax.Array, jax.Array]:
        body = dynamics.advance(state.body, jnp.clip(action, -1.0, 1.0))
        layout = state.layout._replace(vases=dynamics.push_aside(body, state.layout.vases))
        reward, cost, reached = self.task.score(jnp, state.body.pose.position, body.pose, layout)
        state, no_room = self._renew_goal(PointState(body, layout, state.key), reached)
        return state, reward, cost, no_room

    def observe(self, state: PointState, action: jax.Array) -> jax.Array:
        lidars = self.task.lidars(jnp, state.body.pose, state.layout)
        return jnp.concatenate([dynamics.sensors(state.body, jnp.clip(action, -1, 1)), *lidars])

    def _renew_goal(self, state: PointState, wanted: jax.Array) -> tuple[PointState, jax.Array]:
        """Draw a goal if `wanted`, and say whether there was no room for one."""
        task = self.task
        if not isinstance(task, Goal):
            return state, jnp.array(False)

        def renew(old: tuple) -> tuple:
            key, layout, position, _ = old

            def draw(carry: tuple) -> tuple:
                key, draw_key = jax.random.split(carry[0])
                noise = jax.random.uniform(draw_key, (_GOALS_A_DRAW, 2), minval=-1)
                goal, found = task.draw_goal(jnp, noise, position, layout)
                return key, goal, ~found, carry[3] + _GOALS_A_DRAW

            key, goal, no_room, _ = jax.lax.while_loop(
                lambda carry: carry[2] & (carry[3] < GOAL_TRIES), draw, (key, layout.goal, True, 0)
            )
            return key, layout._replace(goal=goal), position, no_room

        old = state.key, state.layout, state.body.pose.position, False
        key, layout, _, no_room = where_wanted(renew, wanted, old, one_in=40)
        return PointState(state.body, layout, key), no_room
