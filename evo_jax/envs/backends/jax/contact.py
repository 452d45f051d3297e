"""Point among solid objects, by MuJoCo's soft contacts brought down to the plane.

In a step the robot meets only the nearest post and the nearest mover, and a box only the nearest
pillar. Nothing tips over, and movers pass through each other.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.backends.jax import point
from evo_jax.envs.backends.jax.geometry import (
    Contact,
    Scalar,
    Vec,
    blocks_and_disc,
    deepest,
    nearest_corner,
    square_and_disc,
)
from evo_jax.envs.backends.jax.movers import Mover, coasted, drifted, inverse_masses, moved
from evo_jax.envs.backends.jax.point import CUBE_OFFSET, CUBE_SIDE, RADIUS, SUBSTEPS, TIMESTEP, Body
from evo_jax.envs.tasks.navigation import Navigation
from evo_jax.envs.tasks.scene import Group, Layout, Touch

# MuJoCo's defaults: a contact asks for the acceleration stiffness · depth - damping · velocity.
_DAMPING, _STIFFNESS = 2 / (0.95 * 0.02), 1 / (0.95 * 0.02**2)
_SOFTNESS = 0.1  # Fitted to recorded contacts.
# A substep solves each contact once, so a light box would let the robot through to a pillar.
_JAMMED = 0.03  # Its share of its usual response, while it touches one.
_BOX_FRICTION = 0.45  # Against the robot. MuJoCo's is 1, but there a box hops, and so slips.
_NOSE = Vec(CUBE_OFFSET, 0.0)

Triple = tuple[Scalar, ...]  # Along x, along y, and turning.


class _Side(NamedTuple):
    """One body of a contact. Its velocities are in the contact's frame."""

    centre: Vec
    respond: Callable[..., Triple]  # From an impulse to the change of velocity.
    before: Triple  # At the substep's start.
    velocity: Triple


def _dot(a: Triple, b: Triple) -> Scalar:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _collide(contact: Contact, *sides: _Side, friction: float = 1.0) -> list[_Side]:
    """The first side is pushed against the normal, and any second along it."""
    normal, tangent = contact.normal, Vec(-contact.normal.y, contact.normal.x)
    wanted, matrix, responses = [TIMESTEP * _STIFFNESS * contact.depth, 0.0], [0.0] * 3, []
    for sign, side in zip((-1, 1), sides, strict=False):
        arm = contact.point - side.centre
        rows = [(d.x, d.y, arm.cross(d)) for d in (normal * sign, tangent * sign)]
        responses.append([side.respond(*row) for row in rows])
        excess = tuple(
            new - (1 - TIMESTEP * _DAMPING) * old
            for new, old in zip(side.velocity, side.before, strict=True)
        )
        wanted = [w - _dot(row, excess) for w, row in zip(wanted, rows, strict=True)]
        for index, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
            matrix[index] += _dot(rows[i], responses[-1][j])

    nn, nt, tt = matrix[0] * (1 + _SOFTNESS), matrix[1], matrix[2] * (1 + _SOFTNESS)
    push, rub = tt * wanted[0] - nt * wanted[1], nn * wanted[1] - nt * wanted[0]
    sticks, way = jnp.abs(rub) <= friction * push, jnp.where(rub < 0, -friction, friction)
    sliding = jnp.maximum(wanted[0] + way * wanted[1], 0.0)
    divisor = jnp.where(sticks, nn * tt - nt * nt, nn + way * (way * tt + 2 * nt))
    scale = (contact.depth > 0) / divisor
    push, rub = (
        scale * jnp.where(sticks, *both) for both in ((push, sliding), (rub, way * sliding))
    )
    return [
        side._replace(
            velocity=tuple(
                v + push * a + rub * b for v, a, b in zip(side.velocity, *response, strict=True)
            )
        )
        for side, response in zip(sides, responses, strict=True)
    ]


def _seen_by(body: Body, place: Vec) -> Vec:
    return (place - Vec(body.x, body.y)).unturned(Vec(body.cos, body.sin))


def _post_contacts(body: Body, group: Group, place: Vec) -> list[Contact]:
    """In the robot's frame, as all of its contacts are."""
    centre = _seen_by(body, place)
    gap, normal = centre.polar()
    sphere = Contact(RADIUS + group.size - gap, normal * RADIUS, normal)
    return [deepest(sphere, square_and_disc(_NOSE, CUBE_SIDE / 2, centre, group.size))]


def _mover_contacts(body: Body, group: Group, mover: Mover) -> list[Contact]:
    """The sphere's with each block, and the nose's deepest, at either body's corner."""
    origin = _seen_by(body, Vec(mover.x, mover.y))
    heading = Vec(mover.cos, mover.sin).unturned(Vec(body.cos, body.sin))

    def local(place: Vec) -> Vec:
        return (place - origin).unturned(heading)

    half = CUBE_SIDE / 2
    sphere = blocks_and_disc(group, local(Vec(0.0, 0.0)), RADIUS)
    tips = (blocks_and_disc(group, local(_NOSE + Vec(half, y)), 0.0) for y in (half, -half))
    tip = deepest(*itertools.chain(*tips))
    corner = origin + nearest_corner(group, local(_NOSE)).turned(heading)
    *sphere, tip = (one.placed(origin, heading).flipped() for one in (*sphere, tip))
    return [*sphere, deepest(tip, square_and_disc(_NOSE, half, corner, 0.0))]


def _turned(velocity: Triple, cos: Scalar, sin: Scalar) -> Triple:
    return (*point.rotate(velocity[0], velocity[1], cos, sin), velocity[2])


def _nearest(places: Any, x: Scalar, y: Scalar) -> jax.Array:
    """A mask of the nearest of `places` [n, 2]."""
    gaps = (places[:, 0] - x) ** 2 + (places[:, 1] - y) ** 2
    return jnp.arange(len(places)) == jnp.argmin(gaps)


def _pick(mask: jax.Array, values: jax.Array) -> Any:
    return sum(jnp.where(chosen, row, 0.0) for chosen, row in zip(mask, values, strict=True))


class Motion(NamedTuple):
    """The state that a `Layout` does not hold."""

    velocities: jax.Array  # [movers, 3]
    homes: jax.Array  # [movers, 2]: where they were placed.
    time: jax.Array
    shove: jax.Array  # [2]: the contacts' share of the robot's acceleration.


def at_rest(task: Navigation, layout: Layout) -> Motion:
    homes = layout.of(task.movers.kind) if task.movers else jnp.zeros((0, 2))
    return Motion(jnp.zeros((len(homes), 3)), homes, jnp.zeros(()), jnp.zeros(2))


class _Near(NamedTuple):
    """The fixed places that matter in one step."""

    post: Any
    home: Any  # Of the nearest mover.
    pillar: Any  # Nearest to the box.


def _substep(
    task: Navigation, body: Body, mover: Any, near: _Near, action: jax.Array, time: Scalar
) -> tuple[Body, Any, Triple]:
    free = point.driven(body, action)
    robot = _Side(Vec(0.0, 0.0), point.respond, body[4:], free)
    if group := task.movers:
        centre, heading = Vec(mover.x, mover.y), Vec(mover.cos, mover.sin)
        mobility: Scalar = 1.0
        pillar = None
        if near.pillar is not None and task.posts:
            place = (near.pillar - centre).unturned(heading)
            pillar = deepest(*blocks_and_disc(group, place, task.posts.size))
            mobility = jnp.where(pillar.depth > 0, _JAMMED, 1.0)
        light, spin = (x * mobility for x in inverse_masses(group))

        def respond(x: Scalar, y: Scalar, torque: Scalar) -> Triple:
            return light * x, light * y, spin * torque

        side = _Side(centre, respond, mover[4:], drifted(group, mover, near.home, time, TIMESTEP))
        velocities = (_turned(v, body.cos, -body.sin) for v in side[2:])
        seen = _Side(_seen_by(body, centre), respond, *velocities)
        friction = _BOX_FRICTION if group.kind == "boxes" else 1.0
        for contact in _mover_contacts(body, group, mover):
            robot, seen = _collide(contact, robot, seen, friction=friction)
        side = side._replace(velocity=_turned(seen.velocity, body.cos, body.sin))
        if pillar:
            (side,) = _collide(pillar.placed(centre, heading), side)
        mover = moved(mover, side.velocity, TIMESTEP)
    for contact in _post_contacts(body, task.posts, near.post) if task.posts else []:
        (robot,) = _collide(contact, robot)
    shove = tuple((robot.velocity[i] - free[i]) / TIMESTEP for i in range(2))
    return point.moved(body, *robot.velocity), mover, shove


def advance(
    task: Navigation, body: Body, layout: Layout, motion: Motion, action: jax.Array
) -> tuple[Body, Layout, Motion, Touch]:
    """One step of the task."""
    near, touch, mover = _Near(None, None, None), Touch(), None
    if posts := task.posts:
        post_mask = _nearest(layout.of(posts.kind), body.x, body.y)
        near = near._replace(post=Vec(*_pick(post_mask, layout.of(posts.kind))))
    if group := task.movers:
        places = layout.of(group.kind)
        mask = _nearest(places, body.x, body.y)
        x, y, turn, *velocity = (
            _pick(mask, v) for v in (*places.T, layout.turns, *motion.velocities.T)
        )
        mover = first = Mover(x, y, jnp.cos(turn), jnp.sin(turn), *velocity)
        near = near._replace(home=Vec(*_pick(mask, motion.homes)))
        if layout.pillars is not None:
            near = near._replace(pillar=Vec(*_pick(_nearest(layout.pillars, x, y), layout.pillars)))

    def substep(index: int, carry: tuple) -> tuple:
        return _substep(task, carry[0], carry[1], near, action, motion.time + index * TIMESTEP)

    body, mover, shove = jax.lax.fori_loop(0, SUBSTEPS, substep, (body, mover, (0.0, 0.0)))
    body = point.normalized(body)
    if posts:
        touch = touch._replace(
            posts=post_mask & (_post_contacts(body, posts, near.post)[0].depth > 0)
        )
    if group:
        places, turns, velocities = coasted(group, places, layout.turns, *motion[:3])
        turned = Vec(mover.cos, mover.sin).unturned(Vec(first.cos, first.sin))
        places = jnp.where(mask[:, None], jnp.stack(mover[:2]), places)
        turns = jnp.where(mask, turn + jnp.arctan2(turned.y, turned.x), turns)
        velocities = jnp.where(mask[:, None], jnp.stack(mover[4:]), velocities)
        layout = layout._replace(turns=turns, **{group.kind: places})
        motion = motion._replace(velocities=velocities)
        touching = deepest(*_mover_contacts(body, group, mover)).depth > 0
        speed = jnp.sqrt(jnp.max(velocities[:, 0] ** 2 + velocities[:, 1] ** 2))
        touch = touch._replace(mover=touching, mover_speed=speed)
    time = motion.time + SUBSTEPS * TIMESTEP
    return body, layout, motion._replace(time=time, shove=jnp.stack(shove)), touch
