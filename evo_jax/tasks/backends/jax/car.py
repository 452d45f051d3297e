"""The Car robot as a planar rigid body, on two slipping wheels and a damped caster.

An action [2] holds the torques of the left and right wheels. A wheel spins up within a substep, so
its force follows directly from the action and its speed over the ground. In MuJoCo, Car also
bounces on its contacts. Here that is modelled as noise on its velocities and its sensors.

`python -m experiments.fidelity.fit_car` fits `FITTED` and measures the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tasks.backends.jax.geometry import Scalar, normalized, rotate, small_turn
from evo_jax.tasks.senses import GRAVITY, MAGNETIC_FIELD, Pose

DISCS = ((0.0, 0.17),)  # Its approximate outline, as (x offset, radius).
_MASS, _INERTIA = 0.0304, 3.6e-4
_HALF_TRACK, _AXLE, _CASTER, _RADIUS = 0.13, 0.1, -0.1, 0.05
_TORQUE, _DAMPING = 0.02, 0.001
_STEP, _SUBSTEPS = 0.04, 5
_VISCOUS_SLIP = 0.06  # In m/s. Below this slip, friction is viscous, to keep a substep stable.


class Fit(NamedTuple):
    """The friction model's fitted parameters. The first three are pairs: (wheel, caster).

    Attributes:
        grip: The largest friction force, in newtons.
        transfer: The relative change in grip per newton of force along y (load transfer).
        rolling: The speed per newton of rolling resistance, when nothing slips.
        lean: The relative shift of grip between the two wheels per newton of force along x.
        free_speed: The speed of a wheel's rim at full torque and without load, in m/s.
    """

    grip: Any
    transfer: Any
    rolling: Any
    lean: Any
    free_speed: Any


FITTED = Fit((0.0739, 0.0945), (-3.04, 5.06), (22.5, 2.18), -12.3, 1.89)
# Each episode varies the parameters by up to this fraction, so that a policy cannot overfit them.
_VARIATION = 0.2
JOLT = (0.028, 0.053, 0.29)  # Standard deviations of each step's noise on the three velocities.
# Standard deviations of sensor noise: accelerometer, velocimeter, gyro, magnetometer, caster spin.
CHATTER = (2.0, 2.9, 4.6, 0.0, 0.0, 0.037, 0.34, 0.43, 0.0, 0.0066, 0.0071, 0.0039, 3.3, 2.8, 2.2)


class Body(NamedTuple):
    """Car's state.

    `x` and `y` are its position, and `cos` and `sin` its heading, in the world frame. Velocities
    and forces are in its own frame: `across` is along x, `along` is along y, in which the wheels
    roll, and `turn` is the angular velocity. The forces are smoothed over recent substeps. `fit`
    holds this episode's parameters.
    """

    x: jax.Array
    y: jax.Array
    cos: jax.Array
    sin: jax.Array
    across: jax.Array
    along: jax.Array
    turn: jax.Array
    force_across: jax.Array
    force_along: jax.Array
    caster: jax.Array  # [4]: the caster ball's orientation, as a quaternion.
    fit: Fit

    @property
    def pose(self) -> Pose:
        """The pose in the world frame, as the tasks take it."""
        axes = jnp.array([[self.cos, -self.sin], [self.sin, self.cos]])
        velocity = jnp.stack(rotate(self.across, self.along, self.cos, self.sin))
        return Pose(jnp.stack([self.x, self.y]), velocity, axes, jnp.zeros(2))


def at_rest(position: jax.Array, heading: jax.Array, noise: jax.Array) -> Body:
    """Return a stationary robot at `position` [2] with `heading` in radians.

    `noise` [at least 8] is uniform in [-1, 1], and randomises the fitted parameters.
    """
    values, treedef = jax.tree.flatten(FITTED)
    fit = jax.tree.unflatten(treedef, jnp.array(values) * (1 + _VARIATION * noise[: len(values)]))
    pose = *position, jnp.cos(heading), jnp.sin(heading)
    return Body._make((*pose, *jnp.zeros(5), jnp.eye(4)[0], fit))


def _grip(body: Body, index: int, side: int) -> Scalar:
    """Return the largest friction force of a wheel (`index` 0) or the caster (`index` 1).

    `side` is -1 for the left wheel, 1 for the right wheel and 0 for the caster.
    """
    load = (
        1 + body.fit.transfer[index] * body.force_along + side * body.fit.lean * body.force_across
    )
    return body.fit.grip[index] * jnp.maximum(load, 0.05)


def _wheel(body: Body, side: int, action: Scalar) -> tuple[Scalar, Scalar]:
    """Return a wheel's force (across, along). A spinning wheel has little sideways grip left."""
    grip, across = _grip(body, 0, side), body.across - _AXLE * body.turn
    free = -body.fit.free_speed * jnp.clip(action / _TORQUE, -1, 1)
    slip = free - body.along - side * _HALF_TRACK * body.turn
    spinning = jnp.maximum(jnp.abs(slip) - grip * body.fit.rolling[0], 0.0)
    compliance = jnp.sqrt(spinning**2 + across**2 + _VISCOUS_SLIP**2) / grip
    return -across / compliance, slip / (body.fit.rolling[0] + compliance)


def _caster(body: Body) -> tuple[Scalar, Scalar]:
    """Return the caster's force (across, along): its joint's damping, limited by friction."""
    grip, across = _grip(body, 1, 0), body.across - _CASTER * body.turn
    speed = jnp.sqrt(across**2 + body.along**2 + 1e-12)
    compliance = jnp.maximum(body.fit.rolling[1], speed / grip)
    return -across / compliance, -body.along / compliance


def _caster_spin(body: Body) -> jax.Array:
    """Return the caster ball's angular velocity [3], in the ball's own frame."""
    x, y = (force * _RADIUS / _DAMPING for force in _caster(body))
    return jnp.stack([y, -x, 0 * x]) @ _rotation_matrix(body.caster)


def _rotation_matrix(quaternion: jax.Array) -> jax.Array:
    w, x, y, z = quaternion
    rows = [
        [0.5 - y * y - z * z, x * y - w * z, x * z + w * y],
        [x * y + w * z, 0.5 - x * x - z * z, y * z - w * x],
        [x * z - w * y, y * z + w * x, 0.5 - x * x - y * y],
    ]
    return 2 * jnp.array(rows)


def _substep(body: Body, action: jax.Array) -> Body:
    span, before = _STEP / _SUBSTEPS, (body.across, body.along)
    left, right = _wheel(body, -1, action[0]), _wheel(body, 1, action[1])
    rear = _caster(body)
    force = [left[i] + right[i] + rear[i] for i in range(2)]
    torque = _HALF_TRACK * (right[1] - left[1]) - _AXLE * (left[0] + right[0]) - _CASTER * rear[0]
    across, along = (v + span / _MASS * f for v, f in zip(before, force, strict=True))
    turn = body.turn + span / _INERTIA * torque
    (dx, dy), (cos, sin) = rotate(across, along, body.cos, body.sin), small_turn(span * turn)
    heading, velocity = rotate(body.cos, body.sin, cos, sin), rotate(across, along, cos, -sin)
    smoothed = (body.force_across + force[0]) / 2, (body.force_along + force[1]) / 2
    position = body.x + span * dx, body.y + span * dy
    return Body._make((*position, *heading, *velocity, turn, *smoothed, body.caster, body.fit))


def rolled(body: Body, action: jax.Array) -> Body:
    """Return `body` after one environment step of `action` [2], without noise."""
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
    """Return the noiseless readings [15] of the sensors, in the order of `CHATTER`."""
    accelerometer = [body.force_across / _MASS, body.force_along / _MASS, GRAVITY]
    magnetometer = [MAGNETIC_FIELD * body.sin, MAGNETIC_FIELD * body.cos, 0.0]
    velocimeter, gyro = [body.across, body.along, 0.0], [0.0, 0.0, body.turn]
    return jnp.array([*accelerometer, *velocimeter, *gyro, *magnetometer, *_caster_spin(body)])


def _noise(key: jax.Array, stds: tuple[float, ...], action: jax.Array) -> jax.Array:
    """Sample Gaussian noise, scaled by the larger motor torque: Car bounces only while driven."""
    drive = jnp.minimum(jnp.maximum(*jnp.abs(action)) / _TORQUE, 1.0)
    return drive * jnp.array(stds) * jax.random.normal(key, (len(stds),))


def advance(body: Body, action: jax.Array, key: jax.Array) -> tuple[Body, jax.Array]:
    """Add noise to the velocities, then apply `action` [2] for one environment step.

    Returns the new body and the next random key.
    """
    key, jolt_key = jax.random.split(key)
    across, along, turn = jnp.stack(body[4:7]) + _noise(jolt_key, JOLT, action)
    return rolled(body._replace(across=across, along=along, turn=turn), action), key


def sensors(body: Body, action: jax.Array, key: jax.Array) -> jax.Array:
    """Return the sensor readings [24]: `readings` with noise, then the caster's rotation matrix.

    The noise is drawn from `key`, and scales with `action` [2].
    """
    noisy = readings(body) + _noise(jax.random.fold_in(key, 2), CHATTER, action)
    return jnp.concatenate([noisy, _rotation_matrix(body.caster).ravel()])
