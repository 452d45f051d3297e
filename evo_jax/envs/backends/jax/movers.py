"""How vases, boxes and gremlins move when nothing touches them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.backends.jax.geometry import Scalar, Vec, rotate, small_turn
from evo_jax.envs.backends.jax.point import SUBSTEPS, TIMESTEP
from evo_jax.envs.tasks.scene import Group, gremlin_offset
from evo_jax.envs.tasks.senses import GRAVITY

_DENSITY = 0.001
# MuJoCo's weld with solref (0.02, 1.5). It leaves a body 5% of its response to any other force.
_WELD_DAMPING, _WELD_STIFFNESS, _WELD_SLACK = 2 / 0.02, 0.95 / (0.95 * (0.02 * 1.5) ** 2), 0.05
# The floor's friction, the fastest rate at which it slows a slide, and its arm against a spin.
# A vase's are fitted to recorded pushes, and its rate stands for its rocking, which costs too.
# A box's are fitted to a trained policy's pushes, in which it hops, and so glides.
_FLOOR = {"vases": (0.6, 35.0, 0.08), "boxes": (0.7, 14.0, 0.31)}
# A sliding box's largest kicks, along x and y and turning, for each m/s of its speed.
_HOPS = (0.2, 0.2, 0.75)


class Mover(NamedTuple):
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
    """For sliding and for turning."""
    mass, inertia = _mass_and_inertia(group)
    return (_WELD_SLACK / mass, 0.0) if group.kind == "gremlins" else (1 / mass, 1 / inertia)


def drifted(group: Group, mover: Mover, home: Vec, time: Scalar, span: float) -> tuple[Scalar, ...]:
    """Its velocities after `span` seconds of the weld's pull, or of the floor's friction."""
    if group.kind == "gremlins":
        pull = (home + Vec(*gremlin_offset(jnp, time)) - Vec(mover.x, mover.y)) * _WELD_STIFFNESS
        kept = 1 - span * _WELD_DAMPING
        return kept * mover.vx + span * pull.x, kept * mover.vy + span * pull.y, mover.spin
    friction, rate, arm = _FLOOR[group.kind]
    mass, inertia = _mass_and_inertia(group)
    slip = jnp.sqrt(mover.vx**2 + mover.vy**2 + (arm * mover.spin) ** 2 + 1e-20)
    lost = span * jnp.minimum(friction * GRAVITY / slip, rate)
    sliding, turning = jnp.exp(-lost), jnp.exp(-lost * arm**2 * mass / inertia)
    return mover.vx * sliding, mover.vy * sliding, mover.spin * turning


def jolted(velocities: jax.Array, key: jax.Array) -> jax.Array:
    """A sliding box hops, which in the plane is a random kick to its `velocities` in each step."""
    speed = jnp.sqrt(jnp.minimum(velocities[:, :1] ** 2 + velocities[:, 1:2] ** 2, 1.0))
    return velocities + speed * jnp.array(_HOPS) * jax.random.uniform(key, (3,), minval=-1)


def moved(mover: Mover, velocity: tuple[Scalar, ...], span: float) -> Mover:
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
    """The places, turns and velocities of all movers after a whole step."""
    parts = SUBSTEPS if group.kind == "gremlins" else 1  # A weld is too stiff for one.
    span, movers = SUBSTEPS * TIMESTEP / parts, Mover._make((*places.T, 1.0, 0.0, *velocities.T))
    for part in range(parts):
        movers = moved(
            movers, drifted(group, movers, Vec(*homes.T), time + part * span, span), span
        )
        turns += span * movers.spin
    return jnp.stack(movers[:2], axis=-1), turns, jnp.stack(movers[4:], axis=-1)
