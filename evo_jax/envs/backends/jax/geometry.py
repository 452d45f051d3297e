"""Points in the plane, and where shapes touch.

A vector is two scalars, so that under vmap each is one array along the environments.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.tasks.scene import Group

Scalar = Any


def rotate(x: Scalar, y: Scalar, cos: Scalar, sin: Scalar) -> tuple[Scalar, Scalar]:
    return cos * x - sin * y, sin * x + cos * y


def small_turn(angle: Scalar) -> tuple[Scalar, Scalar]:
    """The cosine and sine, by series that are exact to 1e-14 below 0.01 rad."""
    square = angle * angle
    return 1 - square / 2 * (1 - square / 12), angle * (1 - square / 6 * (1 - square / 20))


def normalized(body: Any) -> Any:
    length = jnp.sqrt(body.cos**2 + body.sin**2)
    return body._replace(cos=body.cos / length, sin=body.sin / length)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vec:
    x: Scalar
    y: Scalar

    def __add__(self, other: "Vec") -> "Vec":
        return Vec(self.x + other.x, self.y + other.y)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y)

    def __mul__(self, factor: Scalar) -> "Vec":
        return Vec(self.x * factor, self.y * factor)

    def cross(self, other: "Vec") -> Scalar:
        return self.x * other.y - self.y * other.x

    def turned(self, by: "Vec") -> "Vec":
        """Rotated by the angle of the unit vector `by`."""
        return Vec(*rotate(self.x, self.y, by.x, by.y))

    def unturned(self, by: "Vec") -> "Vec":
        return Vec(*rotate(self.x, self.y, by.x, -by.y))

    def polar(self) -> tuple[Scalar, "Vec"]:
        length = jnp.sqrt(self.x * self.x + self.y * self.y + 1e-20)
        return length, self * (1 / length)


class Contact(NamedTuple):
    depth: Scalar  # Negative where there is a gap.
    point: Vec
    normal: Vec  # From the first shape to the second.

    def flipped(self) -> "Contact":
        return self._replace(normal=self.normal * -1)

    def placed(self, origin: Vec, heading: Vec) -> "Contact":
        """Out of the frame that has this origin and heading."""
        return Contact(self.depth, origin + self.point.turned(heading), self.normal.turned(heading))


def deepest(first: Contact, *others: Contact) -> Contact:
    for other in others:
        first = _either(other.depth > first.depth, other, first)
    return first


def _either(condition: Scalar, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _signs(point: Vec) -> Vec:
    return Vec(jnp.where(point.x < 0, -1.0, 1.0), jnp.where(point.y < 0, -1.0, 1.0))


def square_and_disc(middle: Vec, half: float, centre: Vec, radius: float) -> Contact:
    """The square's sides are along the axes."""
    offset = centre - middle
    x, y, signs = jnp.abs(offset.x) - half, jnp.abs(offset.y) - half, _signs(offset)
    inside = jnp.maximum(x, y)
    gap, away = Vec(jnp.maximum(x, 0), jnp.maximum(y, 0)).polar()
    gap, away = _either(inside <= 0, (inside, Vec(1.0 * (x >= y), 1.0 * (x < y))), (gap, away))
    normal = Vec(away.x * signs.x, away.y * signs.y)
    return Contact(radius - gap, centre - normal * gap, normal)


def blocks_and_disc(group: Group, centre: Vec, radius: float) -> list[Contact]:
    """With a mover's body, and the nearest of any columns, in its own frame."""
    blocks = [(Vec(0.0, 0.0), group.size)]
    blocks += [(_signs(centre) * x, half) for x, _, half in group.blocks[1:2]]
    return [square_and_disc(middle, half, centre, radius) for middle, half in blocks]


def nearest_corner(group: Group, point: Vec) -> Vec:
    """The outward corner of a mover that is nearest to `point`, in its own frame."""
    (x, _, half), signs = group.blocks[:2][-1], _signs(point)
    return signs * x + _signs(point - signs * x) * half
