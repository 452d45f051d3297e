"""Collisions of the Point robot with solid objects, by a planar version of MuJoCo's soft contacts.

Posts are the fixed objects (buttons and pillars), and movers are the movable ones (vases, gremlins
and the box). In each step the robot collides only with the nearest post and the nearest mover, and
the box only with the nearest pillar. Nothing tips over, and movers pass through each other.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tasks.backends.jax import point
from evo_jax.tasks.backends.jax.geometry import (
    Contact,
    Scalar,
    Vec,
    blocks_and_disc,
    deepest,
    nearest_corner,
    square_and_disc,
)
from evo_jax.tasks.backends.jax.movers import Mover, coasted, drifted, inverse_masses, moved
from evo_jax.tasks.backends.jax.point import (
    CUBE_OFFSET,
    CUBE_SIDE,
    RADIUS,
    SUBSTEPS,
    TIMESTEP,
    Body,
)
from evo_jax.tasks.navigation import Navigation
from evo_jax.tasks.scene import Group, Layout, Touch

# MuJoCo's defaults. A contact's reference acceleration is stiffness · depth - damping · velocity.
_DAMPING, _STIFFNESS = 2 / (0.95 * 0.02), 1 / (0.95 * 0.02**2)
_SOFTNESS = 0.1  # Fitted to recorded contacts.
# Each contact is solved once per substep, so the robot could push through a light box at a pillar.
_JAMMED_MOBILITY = 0.03  # So a box's inverse mass is scaled by this while it touches a pillar.
_BOX_FRICTION = 0.45  # Against the robot. MuJoCo uses 1, but there the box bounces and slips.
_NOSE = Vec(CUBE_OFFSET, 0.0)

Triple = tuple[Scalar, ...]  # The x, y and angular components of a velocity or an impulse.


class _Side(NamedTuple):
    """One of the bodies in a contact. Its centre and velocities are in the contact's frame."""

    centre: Vec
    respond: Callable[..., Triple]  # Maps an impulse to the change in velocity.
    before: Triple  # The velocity at the start of the substep.
    velocity: Triple


def _dot(a: Triple, b: Triple) -> Scalar:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _collide(contact: Contact, *sides: _Side, friction: float = 1.0) -> list[_Side]:
    """Solve one soft contact with Coulomb friction, and return `sides` with their new velocities.

    The first side is pushed against the contact's normal, and the second along it. With only one
    side, the other body is fixed. Nothing changes if the shapes do not overlap.

    The normal impulse `push` and the tangential impulse `drag` solve a 2x2 linear system. If they
    lie outside the friction cone, the contact slides, and they are solved again on the cone's edge.
    """
    normal, tangent = contact.normal, Vec(-contact.normal.y, contact.normal.x)
    target, matrix, responses = [TIMESTEP * _STIFFNESS * contact.depth, 0.0], [0.0] * 3, []
    for sign, side in zip((-1, 1), sides, strict=False):
        arm = contact.point - side.centre
        rows = [(d.x, d.y, arm.cross(d)) for d in (normal * sign, tangent * sign)]
        responses.append([side.respond(*row) for row in rows])
        excess = tuple(
            new - (1 - TIMESTEP * _DAMPING) * old
            for new, old in zip(side.velocity, side.before, strict=True)
        )
        target = [w - _dot(row, excess) for w, row in zip(target, rows, strict=True)]
        for index, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
            matrix[index] += _dot(rows[i], responses[-1][j])

    nn, nt, tt = matrix[0] * (1 + _SOFTNESS), matrix[1], matrix[2] * (1 + _SOFTNESS)
    push, drag = tt * target[0] - nt * target[1], nn * target[1] - nt * target[0]
    sticks, slope = jnp.abs(drag) <= friction * push, jnp.where(drag < 0, -friction, friction)
    sliding = jnp.maximum(target[0] + slope * target[1], 0.0)
    divisor = jnp.where(sticks, nn * tt - nt * nt, nn + slope * (slope * tt + 2 * nt))
    scale = (contact.depth > 0) / divisor
    push, drag = (
        scale * jnp.where(sticks, *both) for both in ((push, sliding), (drag, slope * sliding))
    )
    return [
        side._replace(
            velocity=tuple(
                v + push * a + drag * b for v, a, b in zip(side.velocity, *response, strict=True)
            )
        )
        for side, response in zip(sides, responses, strict=True)
    ]


def _in_robot_frame(body: Body, place: Vec) -> Vec:
    return (place - Vec(body.x, body.y)).unturned(Vec(body.cos, body.sin))


def _post_contacts(body: Body, group: Group, place: Vec) -> list[Contact]:
    """Return the robot's deepest contact with the post at `place`, in the robot's frame."""
    centre = _in_robot_frame(body, place)
    gap, normal = centre.polar()
    sphere = Contact(RADIUS + group.size - gap, normal * RADIUS, normal)
    return [deepest(sphere, square_and_disc(_NOSE, CUBE_SIDE / 2, centre, group.size))]


def _mover_contacts(body: Body, group: Group, mover: Mover) -> list[Contact]:
    """Return the robot's contacts with `mover`, in the robot's frame.

    The robot's sphere has a contact with each square that `blocks_and_disc` tests. Its front cube
    has one, the deepest among its own front corners and the mover's nearest corner.
    """
    origin = _in_robot_frame(body, Vec(mover.x, mover.y))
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
    """Return a one-hot mask [n] of which of `places` [n, 2] is nearest to (x, y)."""
    gaps = (places[:, 0] - x) ** 2 + (places[:, 1] - y) ** 2
    return jnp.arange(len(places)) == jnp.argmin(gaps)


def _pick(mask: jax.Array, values: jax.Array) -> Any:
    """Return the row of `values` [n, ...] that the one-hot `mask` [n] selects."""
    return sum(jnp.where(chosen, row, 0.0) for chosen, row in zip(mask, values, strict=True))


class Motion(NamedTuple):
    """The part of the contact model's state that `Layout` does not hold."""

    velocities: jax.Array  # [movers, 3]: each mover's (vx, vy, spin).
    homes: jax.Array  # [movers, 2]: their initial positions.
    time: jax.Array  # Seconds since the episode began.
    shove: jax.Array  # [2]: the robot's acceleration due to contacts, in its own frame.


def at_rest(task: Navigation, layout: Layout) -> Motion:
    """Return the `Motion` at the start of an episode, with the movers at rest in `layout`."""
    homes = layout.of(task.movers.kind) if task.movers else jnp.zeros((0, 2))
    return Motion(jnp.zeros((len(homes), 3)), homes, jnp.zeros(()), jnp.zeros(2))


class _Nearest(NamedTuple):
    """The fixed positions that one step uses. Each is a `Vec`, or None if the task has none."""

    post: Any
    home: Any  # The initial position of the nearest mover.
    pillar: Any  # The pillar nearest to the box.


def _substep(
    task: Navigation, body: Body, mover: Any, near: _Nearest, action: jax.Array, time: Scalar
) -> tuple[Body, Any, Triple]:
    """Advance the robot and the nearest mover by one physics step.

    Returns both, and the robot's (forward, sideways) acceleration due to contacts.
    """
    free = point.driven(body, action)
    robot = _Side(Vec(0.0, 0.0), point.respond, (body.forward, body.sideways, body.turn), free)
    if group := task.movers:
        centre, heading = Vec(mover.x, mover.y), Vec(mover.cos, mover.sin)
        mobility: Scalar = 1.0
        pillar = None
        if near.pillar is not None and task.posts:
            place = (near.pillar - centre).unturned(heading)
            pillar = deepest(*blocks_and_disc(group, place, task.posts.size))
            mobility = jnp.where(pillar.depth > 0, _JAMMED_MOBILITY, 1.0)
        inverse_mass, inverse_inertia = (x * mobility for x in inverse_masses(group))

        def respond(x: Scalar, y: Scalar, torque: Scalar) -> Triple:
            return inverse_mass * x, inverse_mass * y, inverse_inertia * torque

        side = _Side(centre, respond, mover[4:], drifted(group, mover, near.home, time, TIMESTEP))
        velocities = (_turned(v, body.cos, -body.sin) for v in (side.before, side.velocity))
        relative = _Side(_in_robot_frame(body, centre), respond, *velocities)
        friction = _BOX_FRICTION if group.kind == "boxes" else 1.0
        for contact in _mover_contacts(body, group, mover):
            robot, relative = _collide(contact, robot, relative, friction=friction)
        side = side._replace(velocity=_turned(relative.velocity, body.cos, body.sin))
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
    """Advance the robot and the objects of one environment by one environment step.

    Args:
        task: The task, which says what objects there are.
        body: The robot's state.
        layout: The objects' positions.
        motion: The rest of the contact model's state.
        action: The action, [2], in [-1, 1].

    Returns:
        The new `body`, `layout` and `motion`, and what the robot touches at the end of the step.
    """
    near, touch, mover = _Nearest(None, None, None), Touch(), None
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
        body, mover, _ = carry
        return _substep(task, body, mover, near, action, motion.time + index * TIMESTEP)

    body, mover, shove = jax.lax.fori_loop(0, SUBSTEPS, substep, (body, mover, (0.0, 0.0)))
    body = point.normalized(body)
    if posts:
        touching = _post_contacts(body, posts, near.post)[0].depth > 0
        touch = touch._replace(posts=post_mask & touching)
    if group:
        places, turns, velocities = coasted(group, places, layout.turns, *motion[:3])
        turned = Vec(mover.cos, mover.sin).unturned(Vec(first.cos, first.sin))
        places = jnp.where(mask[:, None], jnp.stack((mover.x, mover.y)), places)
        turns = jnp.where(mask, turn + jnp.arctan2(turned.y, turned.x), turns)
        velocities = jnp.where(mask[:, None], jnp.stack(mover[4:]), velocities)  # vx, vy, spin.
        layout = layout._replace(turns=turns, **{group.kind: places})
        motion = motion._replace(velocities=velocities)
        touching = deepest(*_mover_contacts(body, group, mover)).depth > 0
        speed = jnp.sqrt(jnp.max(velocities[:, 0] ** 2 + velocities[:, 1] ** 2))
        touch = touch._replace(mover=touching, mover_speed=speed)
    time = motion.time + SUBSTEPS * TIMESTEP
    return body, layout, motion._replace(time=time, shove=jnp.stack(shove)), touch
