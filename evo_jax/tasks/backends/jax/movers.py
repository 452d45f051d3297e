"""The motion of the movers (vases, boxes and gremlins), apart from collisions.

Vases and boxes slide against the floor's friction. A gremlin is pulled after a circling target by a
soft weld constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tasks.backends.jax.geometry import Scalar, Vec, rotate, small_turn
from evo_jax.tasks.backends.jax.point import SUBSTEPS, TIMESTEP
from evo_jax.tasks.scene import Group, gremlin_offset
from evo_jax.tasks.senses import GRAVITY

_DENSITY = 0.001
# MuJoCo's weld with solref (0.02, 1.5). A welded body keeps 5% of its response to other forces.
_WELD_DAMPING, _WELD_STIFFNESS, _WELD_COMPLIANCE = 2 / 0.02, 0.95 / (0.95 * (0.02 * 1.5) ** 2), 0.05
# Floor friction: its coefficient, the fastest decay of a slide (1/s), and its lever arm on a spin.
# The vase's values are fitted to recorded pushes. Their slow decay models rocking, which also has a
# cost. The box's are fitted to a trained policy's pushes, in which it bounces and so slides easily.
_FLOOR = {"vases": (0.6, 35.0, 0.08), "boxes": (0.7, 14.0, 0.31)}
# The largest random change in a sliding box's (vx, vy, spin) in one step, per m/s of its speed.
_HOPS = (0.2, 0.2, 0.75)


class Mover(NamedTuple):
    """A mover's position, heading (cos, sin), and linear and angular velocity (world frame)."""

    x: Scalar
    y: Scalar
    cos: Scalar
    sin: Scalar
    vx: Scalar
    vy: Scalar
    spin: Scalar


def _mass_and_inertia(group: Group) -> tuple[float, float]:
    masses = [8 * _DENSITY * half**2 * group.size for _, _, half in group.blocks]
    squares = [x**2 + y**2 + 2 * half**2 / 3 for x, y, half in group.blocks]
    return sum(masses), sum(m * square for m, square in zip(masses, squares, strict=True))


def inverse_masses(group: Group) -> tuple[float, float]:
    """Return the effective inverse mass and inverse moment of inertia of a mover of `group`.

    A gremlin's weld resists most of a push, and all of a torque.
    """
    mass, inertia = _mass_and_inertia(group)
    return (_WELD_COMPLIANCE / mass, 0.0) if group.kind == "gremlins" else (1 / mass, 1 / inertia)


def drifted(group: Group, mover: Mover, home: Vec, time: Scalar, span: float) -> tuple[Scalar, ...]:
    """Apply the weld's pull to a gremlin, or the floor's friction to any other mover.

    Args:
        group: The mover's group.
        mover: Its current state.
        home: Its initial position, which a gremlin circles.
        time: The time since the episode began, in seconds.
        span: How long the force acts, in seconds.

    Returns:
        The new velocities (vx, vy, spin).
    """
    if group.kind == "gremlins":
        pull = (home + Vec(*gremlin_offset(jnp, time)) - Vec(mover.x, mover.y)) * _WELD_STIFFNESS
        kept = 1 - span * _WELD_DAMPING
        return kept * mover.vx + span * pull.x, kept * mover.vy + span * pull.y, mover.spin
    friction, max_decay, arm = _FLOOR[group.kind]
    mass, inertia = _mass_and_inertia(group)
    slip = jnp.sqrt(mover.vx**2 + mover.vy**2 + (arm * mover.spin) ** 2 + 1e-20)
    decay = span * jnp.minimum(friction * GRAVITY / slip, max_decay)
    sliding, turning = jnp.exp(-decay), jnp.exp(-decay * arm**2 * mass / inertia)
    return mover.vx * sliding, mover.vy * sliding, mover.spin * turning


def jolted(velocities: jax.Array, key: jax.Array) -> jax.Array:
    """Return `velocities` [movers, 3] plus a random kick in proportion to the speed, up to 1 m/s.

    In MuJoCo a sliding box bounces on the floor. One kick in each step models that in the plane.
    """
    speed = jnp.sqrt(jnp.minimum(velocities[:, :1] ** 2 + velocities[:, 1:2] ** 2, 1.0))
    return velocities + speed * jnp.array(_HOPS) * jax.random.uniform(key, (3,), minval=-1)


def moved(mover: Mover, velocity: tuple[Scalar, ...], span: float) -> Mover:
    """Return `mover` after it has moved for `span` seconds at `velocity` (vx, vy, spin)."""
    heading = rotate(mover.cos, mover.sin, *small_turn(span * velocity[2]))
    return Mover(mover.x + span * velocity[0], mover.y + span * velocity[1], *heading, *velocity)


def coasted(
    group: Group,
    places: jax.Array,
    turns: jax.Array,
    velocities: jax.Array,
    homes: jax.Array,
    time: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Advance all the movers by one environment step, ignoring collisions.

    Args:
        group: The movers' group.
        places: Their positions, [movers, 2].
        turns: Their rotations in radians, [movers].
        velocities: Their (vx, vy, spin), [movers, 3].
        homes: Their initial positions, [movers, 2].
        time: The time at the start of the step, in seconds.

    Returns:
        The new `places`, `turns` and `velocities`.
    """
    substeps = SUBSTEPS if group.kind == "gremlins" else 1  # The stiff weld needs short steps.
    span, movers = SUBSTEPS * TIMESTEP / substeps, Mover._make((*places.T, 1.0, 0.0, *velocities.T))
    for substep in range(substeps):
        movers = moved(
            movers, drifted(group, movers, Vec(*homes.T), time + substep * span, span), span
        )
        turns += span * movers.spin
    return jnp.stack(movers[:2], axis=-1), turns, jnp.stack(movers[4:], axis=-1)
