"""Car as a rigid body in the plane, on two slipping wheels and a damped caster.

A wheel spins up within a substep, so its force follows from the action and the ground's speed. The
real Car also hops on its contacts. Here that is noise, on its velocities and on its sensors.
`python -m experiments.fidelity.fit_car` fits `FITTED` and measures the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.backends.jax.geometry import Scalar, normalized, rotate, small_turn
from evo_jax.envs.tasks.senses import GRAVITY, MAGNETIC_FIELD, Pose

DISCS = ((0.0, 0.17),)  # Its rough outline: along x, radius.
_MASS, _INERTIA = 0.0304, 3.6e-4
_HALF_TRACK, _AXLE, _CASTER, _RADIUS = 0.13, 0.1, -0.1, 0.05
_TORQUE, _DAMPING = 0.02, 0.001
_STEP, _SUBSTEPS = 0.04, 5
_CREEP = 0.06  # Below this slip, in m/s, friction is viscous, which keeps a substep stable.


class Fit(NamedTuple):
    """Pairs are for a wheel, and for the caster. A grip is the most force, in newtons."""

    grip: Any
    transfer: Any  # Relative change of grip, for each newton that drives the car along y.
    rolling: Any  # Ground speed for each newton, where nothing slips.
    lean: Any  # Between the wheels' grips, for each newton along x.
    free_speed: Any  # Of a wheel's rim, at full torque.


FITTED = Fit((0.0739, 0.0945), (-3.04, 5.06), (22.5, 2.18), -12.3, 1.89)
# Each episode's figures differ from those by up to this share, so that no policy can count on them.
_DOUBT = 0.2
JOLT = (0.028, 0.053, 0.29)  # Deviations in a step, of the three velocities.
# Deviations of the accelerometer, velocimeter, gyro, magnetometer and the caster's spin.
CHATTER = (2.0, 2.9, 4.6, 0.0, 0.0, 0.037, 0.34, 0.43, 0.0, 0.0066, 0.0071, 0.0039, 3.3, 2.8, 2.2)


class Body(NamedTuple):
    """Velocities and forces are in the robot's frame. Its wheels roll along y."""

    x: jax.Array
    y: jax.Array
    cos: jax.Array
    sin: jax.Array
    across: jax.Array
    along: jax.Array
    turn: jax.Array
    force_across: jax.Array
    force_along: jax.Array
    caster: jax.Array  # A quaternion.
    fit: Fit

    @property
    def pose(self) -> Pose:
        axes = jnp.array([[self.cos, -self.sin], [self.sin, self.cos]])
        velocity = jnp.stack(rotate(self.across, self.along, self.cos, self.sin))
        return Pose(jnp.stack([self.x, self.y]), velocity, axes, jnp.zeros(2))


def at_rest(position: jax.Array, heading: jax.Array, noise: jax.Array) -> Body:
    """`noise` is uniform in [-1, 1]."""
    figures, structure = jax.tree.flatten(FITTED)
    fit = jax.tree.unflatten(structure, jnp.array(figures) * (1 + _DOUBT * noise[: len(figures)]))
    pose = *position, jnp.cos(heading), jnp.sin(heading)
    return Body._make((*pose, *jnp.zeros(5), jnp.eye(4)[0], fit))


def _grip(body: Body, index: int, side: int) -> Scalar:
    load = (
        1 + body.fit.transfer[index] * body.force_along + side * body.fit.lean * body.force_across
    )
    return body.fit.grip[index] * jnp.maximum(load, 0.05)


def _wheel(body: Body, side: int, action: Scalar) -> tuple[Scalar, Scalar]:
    """Its force. A wheel that spins has little grip left to hold its line."""
    grip, across = _grip(body, 0, side), body.across - _AXLE * body.turn
    free = -body.fit.free_speed * jnp.clip(action / _TORQUE, -1, 1)
    lag = free - body.along - side * _HALF_TRACK * body.turn
    spinning = jnp.maximum(jnp.abs(lag) - grip * body.fit.rolling[0], 0.0)
    give = jnp.sqrt(spinning**2 + across**2 + _CREEP**2) / grip
    return -across / give, lag / (body.fit.rolling[0] + give)


def _caster(body: Body) -> tuple[Scalar, Scalar]:
    """Its force: the joint's damping, as far as friction carries it."""
    grip, across = _grip(body, 1, 0), body.across - _CASTER * body.turn
    speed = jnp.sqrt(across**2 + body.along**2 + 1e-12)
    give = jnp.maximum(body.fit.rolling[1], speed / grip)
    return -across / give, -body.along / give


def _caster_spin(body: Body) -> jax.Array:
    """In the ball's own frame."""
    x, y = (force * _RADIUS / _DAMPING for force in _caster(body))
    return jnp.stack([y, -x, 0 * x]) @ _matrix(body.caster)


def _matrix(quaternion: jax.Array) -> jax.Array:
    w, x, y, z = quaternion
    rows = [
        [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
        [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
        [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
    ]
    return 2 * jnp.array(rows)


def _substep(body: Body, action: jax.Array) -> Body:
    span = _STEP / _SUBSTEPS
    left, right = _wheel(body, -1, action[0]), _wheel(body, 1, action[1])
    rear = _caster(body)
    force = [left[i] + right[i] + rear[i] for i in range(2)]
    torque = _HALF_TRACK * (right[1] - left[1]) - _AXLE * (left[0] + right[0]) - _CASTER * rear[0]
    across, along = (v + span / _MASS * f for v, f in zip(body[4:6], force, strict=True))
    turn = body.turn + span / _INERTIA * torque
    (dx, dy), (cos, sin) = rotate(across, along, body.cos, body.sin), small_turn(span * turn)
    heading, velocity = rotate(body.cos, body.sin, cos, sin), rotate(across, along, cos, -sin)
    felt = ((old + new) / 2 for old, new in zip(body[7:9], force, strict=True))
    position = body.x + span * dx, body.y + span * dy
    return Body._make((*position, *heading, *velocity, turn, *felt, body.caster, body.fit))


def rolled(body: Body, action: jax.Array) -> Body:
    """One step of the task, with no noise."""
    body = normalized(jax.lax.fori_loop(0, _SUBSTEPS, lambda _, b: _substep(b, action), body))
    (w, x, y, z), (a, b, c) = body.caster, _caster_spin(body) * (_STEP / 2)
    caster = jnp.stack(
        [
            w - x * a - y * b - z * c,
            x + w * a + y * c - z * b,
            y + w * b + z * a - x * c,
            z + w * c + x * b - y * a,
        ]
    )
    return body._replace(caster=caster / jnp.sqrt(sum(caster**2)))


def readings(body: Body) -> jax.Array:
    """The sensors that `CHATTER` lists, with no noise."""
    accelerometer = [body.force_across / _MASS, body.force_along / _MASS, GRAVITY]
    magnetometer = [MAGNETIC_FIELD * body.sin, MAGNETIC_FIELD * body.cos, 0.0]
    velocimeter, gyro = [body.across, body.along, 0.0], [0.0, 0.0, body.turn]
    return jnp.array([*accelerometer, *velocimeter, *gyro, *magnetometer, *_caster_spin(body)])


def _noise(key: jax.Array, deviations: tuple[float, ...], action: jax.Array) -> jax.Array:
    """It hops only while a motor drives it."""
    drive = jnp.minimum(jnp.maximum(*jnp.abs(action)) / _TORQUE, 1.0)
    return drive * jnp.array(deviations) * jax.random.normal(key, (len(deviations),))


def advance(body: Body, action: jax.Array, key: jax.Array) -> tuple[Body, jax.Array]:
    key, jolt_key = jax.random.split(key)
    across, along, turn = jnp.stack(body[4:7]) + _noise(jolt_key, JOLT, action)
    return rolled(body._replace(across=across, along=along, turn=turn), action), key


def sensors(body: Body, action: jax.Array, key: jax.Array) -> jax.Array:
    noisy = readings(body) + _noise(jax.random.fold_in(key, 2), CHATTER, action)
    return jnp.concatenate([noisy, _matrix(body.caster).ravel()])
