"""A navigation task as pure functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.backends.jax import car, contact, movers, point
from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.navigation import Circle, Moment, Navigation
from evo_jax.envs.tasks.scene import GOAL_TRIES, PLACEMENT_TRIES, Layout, Touch

_GOALS_A_DRAW = 8


class PlanarState(NamedTuple):
    body: Any
    layout: Layout
    key: jax.Array
    motion: contact.Motion | None = None  # Only where the task needs contact.


@dataclasses.dataclass(frozen=True)
class PlanarEnv:
    task: Navigation

    @property
    def spec(self) -> Spec:
        return Spec.symmetric(self.task.observation_size, 2, 1.0, self.task.max_episode_steps)

    @property
    def robot(self) -> Any:
        return {"Point": point, "Car": car}[self.task.robot]

    def reset(self, key: jax.Array) -> tuple[PlanarState, jax.Array]:
        # Each call for random numbers is slow to compile, so one serves for all.
        task, (key, noise_key) = self.task, jax.random.split(key)
        noise = jax.random.uniform(noise_key, (task.draws + 1, PLACEMENT_TRIES, 2), minval=-1)

        def attempt(carry: tuple) -> tuple:
            # A crowded scene fits about once in fifty. Shifting each object's candidates at random
            # leaves them uniform, for a hundredth of the random numbers.
            shifts = jax.random.uniform(jax.random.fold_in(noise_key, carry[0]), (task.draws, 1, 2))
            shifted = noise[1:] + 2 * shifts * (carry[0] > 0)
            return carry[0] + 1, *task.place(jnp, shifted - 2 * (shifted >= 1), jax.lax.fori_loop)

        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, (0,)))
        _, position, layout, _ = jax.lax.while_loop(lambda carry: ~carry[3], attempt, nothing)
        angles, motion = jnp.pi * noise[0, :, 0], None
        if task.needs_contact:
            motion = contact.at_rest(task, layout)
            layout = layout._replace(turns=angles[1 : 1 + len(motion.homes)])
        if box := task.group("boxes"):
            layout = layout._replace(box_height=box.size + jnp.zeros(()))
        body = self.robot.at_rest(position, angles[0], noise[0, :, 1])
        state = PlanarState(body, layout, key, motion)
        return state, self.observe(state, jnp.zeros(2))

    def step(
        self, state: PlanarState, action: jax.Array
    ) -> tuple[PlanarState, jax.Array, jax.Array, jax.Array, jax.Array]:
        state, reward, cost, reached = self.advance(state, action)
        state, no_room = jax.lax.cond(reached, self.renew, lambda same: (same, False), state)
        return state, self.observe(state, action), reward, cost, no_room

    def advance(
        self, state: PlanarState, action: jax.Array
    ) -> tuple[PlanarState, jax.Array, jax.Array, jax.Array]:
        """The next state, the reward, the cost, and whether the goal must be renewed."""
        body, layout, key, motion = state
        before, action, touch = Moment(body.pose, layout), jnp.clip(action, -1.0, 1.0), Touch()
        if motion is None:
            body, key = self.robot.advance(body, action, key)
            layout = layout._replace(vases=self._pushed_aside(body, layout.vases))
        else:
            if layout.boxes is not None:
                key, hop_key = jax.random.split(key)
                motion = motion._replace(velocities=movers.jolted(motion.velocities, hop_key))
            body, layout, motion, touch = contact.advance(self.task, body, layout, motion, action)
        layout, reward, cost, reached = self.task.score(
            jnp, before, Moment(body.pose, layout), touch
        )
        return PlanarState(body, layout, key, motion), reward, cost, reached

    def _pushed_aside(self, body: Any, vases: jax.Array) -> jax.Array:
        """A vase that cannot cost is a disc with no slide. It weighs 0.15% of Point, or less."""
        if not (group := self.task.movers):
            return vases
        x, y = vases[:, 0], vases[:, 1]
        for ahead, radius in self.robot.DISCS:
            dx, dy = x - body.x - ahead * body.cos, y - body.y - ahead * body.sin
            gap = jnp.maximum(jnp.sqrt(dx * dx + dy * dy), 1e-6)
            shove = jnp.maximum((radius + group.size) / gap - 1, 0.0)
            x, y = x + shove * dx, y + shove * dy
        return jnp.stack([x, y], axis=-1)

    def observe(self, state: PlanarState, action: jax.Array) -> jax.Array:
        senses = self.robot.sensors(state.body, jnp.clip(action, -1, 1), state.key)
        if state.motion is not None:
            senses += jnp.pad(state.motion.shove, (0, len(senses) - 2))
        return jnp.concatenate([senses, *self.task.lidars(jnp, state.body.pose, state.layout)])

    def renew(self, state: PlanarState) -> tuple[PlanarState, jax.Array]:
        """Draw a goal, and say whether there was no room for one, which ends the episode."""
        if isinstance(self.task, Circle):
            return state, jnp.array(False)

        def draw(carry: tuple) -> tuple:
            key, draw_key = jax.random.split(carry[0])
            noise = jax.random.uniform(draw_key, (_GOALS_A_DRAW, 2), minval=-1)
            layout, found = self.task.renew(jnp, noise, state.body.pose.position, state.layout)
            return key, (layout.goal, layout.timer), ~found, carry[3] + _GOALS_A_DRAW

        key, (goal, timer), no_room, _ = jax.lax.while_loop(
            lambda carry: carry[2] & (carry[3] < GOAL_TRIES),
            draw,
            (state.key, (state.layout.goal, state.layout.timer), jnp.array(True), 0),
        )
        return state._replace(
            layout=state.layout._replace(goal=goal, timer=timer), key=key
        ), no_room
