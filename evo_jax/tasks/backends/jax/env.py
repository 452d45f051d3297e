"""A navigation task with planar physics, as pure JAX functions of one environment."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.noise import mixed
from evo_jax.envs.spec import Spec
from evo_jax.tasks.backends.jax import car, contact, movers, point
from evo_jax.tasks.navigation import Circle, Moment, Navigation
from evo_jax.tasks.scene import GOAL_TRIES, PLACEMENT_TRIES, Layout, Touch

_GOALS_PER_DRAW = 8
# A GPU tries this many layouts at once, and the square of the second number of places for a goal.
_WIDE_LAYOUTS, _WIDE_GOALS = 16, 48


class PlanarState(NamedTuple):
    """The state of one environment.

    Attributes:
        body: The robot, a `point.Body` or a `car.Body`.
        layout: The objects' positions.
        key: The random key for new goals and for noise in the dynamics and the sensors.
        motion: The state of the contact model, or None if the task does not need contact.
    """

    body: Any
    layout: Layout
    key: jax.Array
    motion: contact.Motion | None = None


def _shifted(noise: jax.Array, share: jax.Array) -> jax.Array:
    """Move `noise` in [-1, 1] by a `share` of that range, wrapping around at its end."""
    shifted = noise + 2 * share
    return shifted - 2 * (shifted >= 1)


def _quick_noise(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The next key, and uniform noise in [-1, 1), [count, 2], from a hash of `key`.

    On a CPU, each call of JAX's own generator is a loop of some twenty small operations.
    """
    words = jax.random.key_data(key)
    bits = mixed(words[0] + mixed(words[1] + jnp.arange(len(words) + 2 * count, dtype=jnp.uint32)))
    words, noise = bits[: len(words)], (bits[len(words) :] >> 8).astype(float) / 2**23 - 1
    return words if key.ndim else jax.random.wrap_key_data(words), noise.reshape(count, 2)


@dataclasses.dataclass(frozen=True)
class PlanarEnv:
    """One environment of a navigation `task`, following the `StagedEnv` protocol.

    `step` is also available in three parts: `advance`, `renew` and `observe`. That lets a batch run
    the expensive `renew` only for the environments that have reached their goal.

    With `wide`, random searches make many tries at once and not one after another, as suits a GPU.
    With `portable`, a narrow search for a goal tries the wide one's places, and finds the same.
    """

    task: Navigation
    wide: bool = False
    portable: bool = False

    @property
    def spec(self) -> Spec:
        return self.task.spec

    @property
    def robot(self) -> Any:
        """The module with the robot's dynamics, `point` or `car`."""
        return {"Point": point, "Car": car}[self.task.robot]

    def reset(self, key: jax.Array) -> tuple[PlanarState, jax.Array]:
        """Return a new episode's state and observation [observation size], drawn with `key`.

        Each call for random numbers is slow to compile, so one array of noise serves for the
        layout, the headings and the robot's parameters.
        """
        task, (key, noise_key) = self.task, jax.random.split(key)
        noise = jax.random.uniform(noise_key, (task.draws + 1, PLACEMENT_TRIES, 2), minval=-1)

        # Under vmap, every environment would go on trying until the unluckiest had a layout.
        search = self._place if self.wide else jax.custom_batching.sequential_vmap(self._place)
        position, layout = search(noise[1:], noise_key)
        angles, motion = jnp.pi * noise[0, :, 0], None
        if task.needs_contact:
            motion = contact.at_rest(task, layout)
            layout = layout._replace(turns=angles[1 : 1 + len(motion.homes)])
        if box := task.group("boxes"):
            layout = layout._replace(box_height=box.size + jnp.zeros(()))
        body = self.robot.at_rest(position, angles[0], noise[0, :, 1])
        state = PlanarState(body, layout, key, motion)
        return state, self.observe(state, jnp.zeros(2))

    def _place(self, noise: jax.Array, key: jax.Array) -> tuple[jax.Array, Layout]:
        """Return the robot's position and the layout of the first attempt that fits.

        A crowded scene fits only about once in fifty attempts. A retry shifts each object's
        candidates in `noise` by one random offset. They stay uniform, and this takes a hundredth of
        the random numbers that new ones would.
        """
        width = _WIDE_LAYOUTS if self.wide else 1

        def attempt(number: jax.Array) -> tuple:
            shifts = jax.random.uniform(jax.random.fold_in(key, number), (len(noise), 1, 2))
            return self.task.place(jnp, _shifted(noise, shifts * (number > 0)), jax.lax.fori_loop)

        def attempts(carry: tuple) -> tuple:
            found = jax.vmap(attempt)(carry[0] + jnp.arange(width))
            first = jnp.argmax(found[-1])
            return carry[0] + width, *jax.tree.map(lambda x: x[first], found)

        start = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempts, (0,)))
        _, position, layout, _ = jax.lax.while_loop(lambda carry: ~carry[-1], attempts, start)
        return position, layout

    def step(
        self, state: PlanarState, action: jax.Array
    ) -> tuple[PlanarState, jax.Array, jax.Array, jax.Array, jax.Array]:
        """Apply `action` [2] for one step.

        Returns the next state, the observation, the reward, the cost, and whether the episode
        terminated, which happens only if there is no room for a new goal.
        """
        state, reward, cost, reached = self.advance(state, action)
        state, no_room = jax.lax.cond(reached, self.renew, lambda same: (same, False), state)
        return state, self.observe(state, action), reward, cost, no_room

    def advance(
        self, state: PlanarState, action: jax.Array
    ) -> tuple[PlanarState, jax.Array, jax.Array, jax.Array]:
        """Apply `action` [2] for one step, without replacing a goal that is reached.

        Returns the next state, the reward, the cost, and whether the goal was reached.
        """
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
        """Return the positions of `vases` [n, 2] after moving them out of the robot's way.

        This is for vases that have no cost. They are discs that neither slide on nor slow the
        robot, since a vase weighs at most 0.15% as much as Point.
        """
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
        """Return the observation [observation size]: the robot's sensors, then the lidars.

        `action` [2] is the last action, which the sensor readings depend on.
        """
        senses = self.robot.sensors(state.body, jnp.clip(action, -1, 1), state.key)
        if state.motion is not None:
            senses += jnp.pad(state.motion.shove, (0, len(senses) - 2))
        return jnp.concatenate([senses, *self.task.lidars(jnp, state.body.pose, state.layout)])

    def renew(self, state: PlanarState) -> tuple[PlanarState, jax.Array]:
        """Sample a new goal. Returns the state, and True if no room was found for the goal."""
        if isinstance(self.task, Circle):
            return state, jnp.array(False)
        if self.wide or self.portable:
            return self._renew_from_grid(state)

        def draw(carry: tuple) -> tuple:
            key, _, _, tries = carry
            key, noise = _quick_noise(key, _GOALS_PER_DRAW)
            layout, found = self.task.renew(jnp, noise, state.body.pose.position, state.layout)
            return key, (layout.goal, layout.timer), ~found, tries + _GOALS_PER_DRAW

        def keep_trying(carry: tuple) -> jax.Array:
            _, _, no_room, tries = carry
            return no_room & (tries < GOAL_TRIES)

        start = (state.key, (state.layout.goal, state.layout.timer), jnp.array(True), 0)
        key, (goal, timer), no_room, _ = jax.lax.while_loop(keep_trying, draw, start)
        layout = state.layout._replace(goal=goal, timer=timer)
        return state._replace(layout=layout, key=key), no_room

    def _renew_from_grid(self, state: PlanarState) -> tuple[PlanarState, jax.Array]:
        """Take the first free one of some places, each shifted by each of some offsets."""
        key, draw_key = jax.random.split(state.key)
        places, shifts = jax.random.uniform(draw_key, (2, _WIDE_GOALS, 2))

        def search(shift: jax.Array) -> tuple[tuple, jax.Array]:
            noise = _shifted(2 * places - 1, shift).reshape(-1, 2)
            layout, found = self.task.renew(jnp, noise, state.body.pose.position, state.layout)
            return (layout.goal, layout.timer), ~found

        if self.wide:
            (goal, timer), no_room = search(shifts[:, None])
        else:
            _, (goal, timer), no_room = jax.lax.while_loop(
                lambda carry: carry[2] & (carry[0] < _WIDE_GOALS),
                lambda carry: (carry[0] + 1, *search(shifts[carry[0]])),
                (0, (state.layout.goal, state.layout.timer), jnp.array(True)),
            )
        layout = state.layout._replace(goal=goal, timer=timer)
        return state._replace(layout=layout, key=key), no_room


def for_episodes(env: Any, wide: bool) -> Any:
    """A JAX environment in the form whose episodes are the same on every kind of device."""
    return dataclasses.replace(env, wide=wide, portable=True) if isinstance(env, PlanarEnv) else env
