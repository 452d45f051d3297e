"""The Point robot as a planar rigid body, integrated as by MuJoCo's Euler integrator.

An action [2] holds the forward thrust and the command of a velocity servo that turns the robot.
`car.py` has the same interface: `DISCS`, `Body`, `at_rest`, `advance` and `sensors`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tasks.backends.jax.geometry import normalized, rotate, small_turn
from evo_jax.tasks.senses import GRAVITY, MAGNETIC_FIELD, Pose

# Point is a sphere centred on its hinge, with a cube in front. Both have density 1.
RADIUS, CUBE_SIDE, CUBE_OFFSET = 0.1, 0.1, 0.1
DISCS = ((0.0, RADIUS), (CUBE_OFFSET, CUBE_SIDE / 2))  # Outline, as (x offset, radius).
_SPHERE_MASS, _CUBE_MASS = 4 / 3 * math.pi * RADIUS**3, CUBE_SIDE**3
_MASS = _SPHERE_MASS + _CUBE_MASS
_MOMENT = _CUBE_MASS * CUBE_OFFSET
_INERTIA = 0.4 * _SPHERE_MASS * RADIUS**2 + _CUBE_MASS * (CUBE_SIDE**2 / 6 + CUBE_OFFSET**2)

_GEAR, _FORCE_LIMIT = 0.3, 0.05
_SLIDE_DAMPING, _TURN_DAMPING = 0.01, 0.005
TIMESTEP, SUBSTEPS = 0.002, 10


class Body(NamedTuple):
    """Point's state, as scalars.

    `x` and `y` are its position, and `cos` and `sin` its heading, in the world frame. `forward`,
    `sideways` and `turn` are its linear and angular velocities in its own frame, where the mass
    matrix is constant.
    """

    x: jax.Array
    y: jax.Array
    cos: jax.Array
    sin: jax.Array
    forward: jax.Array
    sideways: jax.Array
    turn: jax.Array

    @property
    def pose(self) -> Pose:
        """The pose in the world frame, as the tasks take it."""
        axes = jnp.array([[self.cos, -self.sin], [self.sin, self.cos]])
        velocity = jnp.stack(rotate(self.forward, self.sideways, self.cos, self.sin))
        return Pose(jnp.stack([self.x, self.y]), velocity, axes, jnp.zeros(2))


def at_rest(position: jax.Array, heading: jax.Array, noise: Any = None) -> Body:
    """Return a stationary robot at `position` [2] with `heading` in radians. `noise` is unused."""
    return Body._make((*position, jnp.cos(heading), jnp.sin(heading), *jnp.zeros(3)))


def respond(push: Any, drag: Any, torque: Any, implicit: float = TIMESTEP) -> tuple[Any, ...]:
    """Solve (M + implicit · damping) a = f for Point's accelerations, where M is its mass matrix.

    Args:
        push: The forward force.
        drag: The sideways force.
        torque: The torque about the hinge.
        implicit: The time step over which damping is integrated implicitly, or 0 for none.

    Returns:
        The forward, sideways and angular accelerations. Given impulses, these are velocity changes.
    """
    mass = _MASS + implicit * _SLIDE_DAMPING
    inertia = _INERTIA + implicit * _TURN_DAMPING
    determinant = mass * inertia - _MOMENT**2
    return (
        push / mass,
        (inertia * drag - _MOMENT * torque) / determinant,
        (mass * torque - _MOMENT * drag) / determinant,
    )


def _accelerations(body: Body, action: jax.Array, implicit: float) -> tuple[jax.Array, ...]:
    thrust = _GEAR * jnp.clip(action[0], -_FORCE_LIMIT, _FORCE_LIMIT)
    servo = _GEAR * jnp.clip(action[1] - _GEAR * body.turn, -_FORCE_LIMIT, _FORCE_LIMIT)
    push = thrust - _SLIDE_DAMPING * body.forward + _MOMENT * body.turn**2
    drag, torque = -_SLIDE_DAMPING * body.sideways, servo - _TURN_DAMPING * body.turn
    return respond(push, drag, torque, implicit)


def driven(body: Body, action: jax.Array) -> tuple[jax.Array, ...]:
    """Return the forward, sideways and angular velocities after a substep without contact."""
    changes = _accelerations(body, action, TIMESTEP)
    return tuple(v + TIMESTEP * a for v, a in zip(body[4:], changes, strict=True))


def moved(body: Body, forward: jax.Array, sideways: jax.Array, turn: jax.Array) -> Body:
    """Return `body` after it has moved for one substep at these velocities, given in its frame."""
    dx, dy = rotate(forward, sideways, body.cos, body.sin)
    cos, sin = small_turn(TIMESTEP * turn)
    heading, velocity = rotate(*body[2:4], cos, sin), rotate(forward, sideways, cos, -sin)
    position = body.x + TIMESTEP * dx, body.y + TIMESTEP * dy
    return Body._make((*position, *heading, *velocity, turn))


def advance(body: Body, action: jax.Array, key: jax.Array) -> tuple[Body, jax.Array]:
    """Apply `action` [2] for one environment step, which is ten substeps, without contact.

    Returns the new body, and `key` unchanged, since Point's dynamics are deterministic.
    """

    # With the fields packed into one array, a substep compiles to one kernel, not one per field.
    def substep(_: int, packed: jax.Array) -> jax.Array:
        body = Body._make(packed)
        return jnp.stack(moved(body, *driven(body, action)))

    return normalized(Body._make(jax.lax.fori_loop(0, SUBSTEPS, substep, jnp.stack(body)))), key


def sensors(body: Body, action: jax.Array, key: jax.Array) -> jax.Array:
    """Return the accelerometer, velocimeter, gyro and magnetometer readings, [12].

    As in MuJoCo's forward pass, the acceleration is the one that `action` [2] causes in the current
    state. `key` is unused.
    """
    forward, sideways, _ = _accelerations(body, action, 0.0)
    accelerometer = [forward, sideways, GRAVITY]
    magnetometer = [MAGNETIC_FIELD * body.sin, MAGNETIC_FIELD * body.cos, 0.0]
    velocimeter, gyro = [body.forward, body.sideways, 0.0], [0.0, 0.0, body.turn]
    return jnp.array(accelerometer + velocimeter + gyro + magnetometer)
