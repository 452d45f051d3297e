"""Planar vectors, and collision detection between squares and discs.

A vector is stored as two scalars instead of an array [2], so that under `vmap` each component is
one array over the environments.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.tasks.scene import Group

Scalar = Any


def rotate(x: Scalar, y: Scalar, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    """Rotate the vector (x, y) anticlockwise by the angle with this cosine and sine."""
    return cos * x - sin * y, sin * x + cos * y


def small_turn(angle: Scalar) -> tuple[Scalar, Scalar]:
    """Return the cosine and sine of a small `angle`, by series accurate to 1e-14 below 0.01 rad."""
    square = angle * angle
    return 1 - square / 2 * (1 - square / 12), angle * (1 - square / 6 * (1 - square / 20))


def normalized(body: Any) -> Any:
    """Return `body` with its heading (cos, sin) rescaled to unit length, to remove drift."""
    length = jnp.sqrt(body.cos**2 + body.sin**2)
    return body._replace(cos=body.cos / length, sin=body.sin / length)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vec:
    """A point or a direction in the plane."""

    x: Scalar
    y: Scalar

    def __add__(self, other: "Vec") -> "Vec":
        return Vec(self.x + other.x, self.y + other.y)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y)

    def __mul__(self, factor: Scalar) -> "Vec":
        return Vec(self.x * factor, self.y * factor)

    def cross(self, other: "Vec") -> Scalar:
        """Return the vertical component of the cross product with `other`."""
        return self.x * other.y - self.y * other.x

    def turned(self, by: "Vec") -> "Vec":
        """Return this vector rotated by the angle of the unit vector `by`."""
        return Vec(*rotate(self.x, self.y, by.x, by.y))

    def unturned(self, by: "Vec") -> "Vec":
        """Return this vector rotated back by the angle of the unit vector `by`."""
        return Vec(*rotate(self.x, self.y, by.x, -by.y))

    def polar(self) -> tuple[Scalar, "Vec"]:
        """Return this vector's length, and the unit vector in its direction."""
        length = jnp.sqrt(self.x * self.x + self.y * self.y + 1e-20)
        return length, self * (1 / length)


class Contact(NamedTuple):
    """The point where two shapes touch, or come closest to touching."""

    depth: Scalar  # How far the shapes overlap. Negative if there is a gap.
    point: Vec
    normal: Vec  # From the first shape to the second.

    def flipped(self) -> "Contact":
        """Return the same contact with the order of the two shapes swapped."""
        return self._replace(normal=self.normal * -1)

    def placed(self, origin: Vec, heading: Vec) -> "Contact":
        """Convert from a body's frame to the outer frame, given its `origin` and `heading`."""
        return Contact(self.depth, origin + self.point.turned(heading), self.normal.turned(heading))


def deepest(first: Contact, *others: Contact) -> Contact:
    """Return the contact with the greatest depth."""
    for other in others:
        first = _select(other.depth > first.depth, other, first)
    return first


def _select(condition: Scalar, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _signs(point: Vec) -> Vec:
    return Vec(jnp.where(point.x < 0, -1.0, 1.0), jnp.where(point.y < 0, -1.0, 1.0))


def square_and_disc(middle: Vec, half: float, centre: Vec, radius: float) -> Contact:
    """Return the contact between an axis-aligned square and a disc.

    Args:
        middle: The square's centre.
        half: Half of the square's width.
        centre: The disc's centre.
        radius: The disc's radius, or 0 for a point.

    Returns:
        The contact, with its point on the square's edge and its normal pointing out of the square.
    """
    offset = centre - middle
    x, y, signs = jnp.abs(offset.x) - half, jnp.abs(offset.y) - half, _signs(offset)
    inside = jnp.maximum(x, y)
    gap, away = Vec(jnp.maximum(x, 0), jnp.maximum(y, 0)).polar()
    gap, away = _select(inside <= 0, (inside, Vec(1.0 * (x >= y), 1.0 * (x < y))), (gap, away))
    normal = Vec(away.x * signs.x, away.y * signs.y)
    return Contact(radius - gap, centre - normal * gap, normal)


def blocks_and_disc(group: Group, centre: Vec, radius: float) -> list[Contact]:
    """Return the contacts between a mover of `group` and a disc, all in the mover's frame.

    The first is with the mover's main square. Push's box has a second, with the corner column that
    is nearest to the disc's `centre`.
    """
    blocks = [(Vec(0.0, 0.0), group.size)]
    blocks += [(_signs(centre) * x, half) for x, _, half in group.blocks[1:2]]
    return [square_and_disc(middle, half, centre, radius) for middle, half in blocks]


def nearest_corner(group: Group, point: Vec) -> Vec:
    """Return the corner of a mover of `group` that is nearest to `point`, in the mover's frame.

    For Push's box, this is a corner of the nearest column.
    """
    (x, _, half), signs = group.blocks[:2][-1], _signs(point)
    return signs * x + _signs(point - signs * x) * half
