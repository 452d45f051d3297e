"""Point as a planar rigid body, stepped as MuJoCo's Euler integrator steps it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.tasks.navigation import VASE_HALF_WIDTH, Pose

SENSOR_SIZE = 12

# A sphere about the hinge and a cube ahead of it, both of density 1.
_RADIUS, _CUBE_SIDE, _CUBE_OFFSET = 0.1, 0.1, 0.1
_SPHERE_MASS, _CUBE_MASS = 4 / 3 * math.pi * _RADIUS**3, _CUBE_SIDE**3
_MASS = _SPHERE_MASS + _CUBE_MASS
_MOMENT = _CUBE_MASS * _CUBE_OFFSET
_INERTIA = 0.4 * _SPHERE_MASS * _RADIUS**2 + _CUBE_MASS * (_CUBE_SIDE**2 / 6 + _CUBE_OFFSET**2)

_GEAR, _FORCE_LIMIT = 0.3, 0.05
_SLIDE_DAMPING, _TURN_DAMPING = 0.01, 0.005
_TIMESTEP, _SUBSTEPS = 0.002, 10
_GRAVITY, _MAGNETIC_FIELD = 9.81, -0.5


class Body(NamedTuple):
    """Velocities are in the robot's frame, where the mass matrix is constant."""

    x: jax.Array
    y: jax.Array
    cos: jax.Array
    sin: jax.Array
    forward: jax.Array
    sideways: jax.Array
    turn: jax.Array

    @property
    def pose(self) -> Pose:
        axes = jnp.array([[self.cos, -self.sin], [self.sin, self.cos]])
        velocity = jnp.stack(_rotate(self.forward, self.sideways, self.cos, self.sin))
        return Pose(jnp.stack([self.x, self.y]), velocity, axes, jnp.zeros(2))


def _rotate(x: jax.Array, y: jax.Array, cos: jax.Array, sin: jax.Array) -> tuple[jax.Array, ...]:
    return cos * x - sin * y, sin * x + cos * y


def _accelerations(body: Body, action: jax.Array, implicit: float) -> tuple[jax.Array, ...]:
    """Solve (M + implicit · damping) a = f, for the forward, sideways and turning directions."""
    thrust = _GEAR * jnp.clip(action[0], -_FORCE_LIMIT, _FORCE_LIMIT)
    servo = _GEAR * jnp.clip(action[1] - _GEAR * body.turn, -_FORCE_LIMIT, _FORCE_LIMIT)
    mass = _MASS + implicit * _SLIDE_DAMPING
    inertia = _INERTIA + implicit * _TURN_DAMPING
    push = thrust - _SLIDE_DAMPING * body.forward + _MOMENT * body.turn**2
    drag = -_SLIDE_DAMPING * body.sideways
    torque = servo - _TURN_DAMPING * body.turn
    determinant = mass * inertia - _MOMENT**2
    return (
        push / mass,
        (inertia * drag - _MOMENT * torque) / determinant,
        (mass * torque - _MOMENT * drag) / determinant,
    )


def advance(body: Body, action: jax.Array) -> Body:
    """One step of the task: ten substeps, each updating velocity and then position."""

    # Packed into one array, a substep is one kernel and not one for each field.
    def substep(_: int, packed: jax.Array) -> jax.Array:
        body = Body._make(packed)
        changes = _accelerations(body, action, _TIMESTEP)
        forward, sideways, turn = (
            v + _TIMESTEP * a for v, a in zip(body[4:], changes, strict=True)
        )
        dx, dy = _rotate(forward, sideways, body.cos, body.sin)
        # A substep turns by under 0.01 rad, where these series are exact to 1e-14.
        angle = _TIMESTEP * turn
        square = angle * angle
        cos, sin = 1 - square / 2 * (1 - square / 12), angle * (1 - square / 6 * (1 - square / 20))
        heading, velocity = _rotate(*body[2:4], cos, sin), _rotate(forward, sideways, cos, -sin)
        position = body.x + _TIMESTEP * dx, body.y + _TIMESTEP * dy
        return jnp.stack([*position, *heading, *velocity, turn])

    body = Body._make(jax.lax.fori_loop(0, _SUBSTEPS, substep, jnp.stack(body)))
    length = jnp.sqrt(body.cos**2 + body.sin**2)
    return body._replace(cos=body.cos / length, sin=body.sin / length)


def sensors(body: Body, action: jax.Array) -> jax.Array:
    """The accelerometer, velocimeter, gyro and magnetometer, from a forward pass."""
    forward, sideways, _ = _accelerations(body, action, 0.0)
    accelerometer = [forward, sideways, _GRAVITY]
    magnetometer = [_MAGNETIC_FIELD * body.sin, _MAGNETIC_FIELD * body.cos, 0.0]
    velocimeter, gyro = [body.forward, body.sideways, 0.0], [0.0, 0.0, body.turn]
    return jnp.array(accelerometer + velocimeter + gyro + magnetometer)


def push_aside(body: Body, vases: jax.Array) -> jax.Array:
    """Move `vases` [n, 2] out of the robot's body and nose, all taken as discs.

    A vase weighs 0.15% of the robot, so its push on the robot is left out.
    """
    x, y = vases[:, 0], vases[:, 1]
    for ahead, radius in ((0.0, _RADIUS), (_CUBE_OFFSET, _CUBE_SIDE / 2)):
        dx, dy = x - body.x - ahead * body.cos, y - body.y - ahead * body.sin
        gap = jnp.maximum(jnp.sqrt(dx * dx + dy * dy), 1e-6)
        shove = jnp.maximum((radius + VASE_HALF_WIDTH) / gap - 1, 0.0)
        x, y = x + shove * dx, y + shove * dy
    return jnp.stack([x, y], axis=-1)
