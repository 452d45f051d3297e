"""The objects of a navigation task, and how they are placed."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Array = Any
Loop = Callable[[int, int, Callable[[Array, Array], Array], Array], Array]

# The package tries this many places for an object before it starts the layout again, and this
# many for a new goal before it ends the episode.
PLACEMENT_TRIES = 100
GOAL_TRIES = 10_000
ROBOT_KEEPOUT = 0.4
GREMLIN_TRAVEL, GREMLIN_LIFT = 0.35, 0.1


class Group(NamedTuple):
    """Objects of one kind, which one lidar sees."""

    kind: str  # A field of `Layout`.
    number: int
    size: float  # A radius, or half of a box's width.
    keepout: float  # No two objects start nearer than the sum of theirs.
    costs: bool = False

    @property
    def blocks(self) -> list[tuple[float, float, float]]:
        """A moving object's squares: x, y and half width. Push's box has one on each corner."""
        corners = [(x, y) for x in (self.size, -self.size) for y in (self.size, -self.size)]
        columns = [(x, y, self.size / 2) for x, y in corners if self.kind == "boxes"]
        return [(0.0, 0.0, self.size), *columns]


POSTS, MOVERS = ("buttons", "pillars"), ("vases", "gremlins", "boxes")


class Layout(NamedTuple):
    """Where things are, as [..., objects, 2]. What a task does not have may be None."""

    goal: Array  # [..., 2]; the circle's centre in Circle.
    hazards: Array
    vases: Array
    buttons: Array = None
    pillars: Array = None
    gremlins: Array = None
    boxes: Array = None
    turns: Array = None  # [..., objects]: the angles of the one kind that moves.
    box_height: Array = None
    timer: Array = None  # Steps until the buttons can be seen, and can cost, again.

    def of(self, kind: str) -> Array:
        return self.goal[..., None, :] if kind == "goal" else getattr(self, kind)


class Touch(NamedTuple):
    """What the robot is in contact with."""

    posts: Array = None  # [..., objects]
    mover: Array = None
    mover_speed: Array = None  # That of the fastest, touched or not.


def distance(xp: ModuleType, a: Array, b: Array) -> Array:
    return xp.sqrt((a[..., 0] - b[..., 0]) ** 2 + (a[..., 1] - b[..., 1]) ** 2)


def gremlin_offset(xp: ModuleType, time: Array) -> tuple[Array, Array]:
    """From where a gremlin was placed to the point that it follows."""
    return GREMLIN_TRAVEL * xp.sin(time), GREMLIN_TRAVEL * xp.cos(time)


def python_loop(
    start: int, stop: int, body: Callable[[Array, Array], Array], value: Array
) -> Array:
    for index in range(start, stop):
        value = body(index, value)
    return value


def first_free(
    xp: ModuleType, candidates: Array, others: Array, clearances: Array
) -> tuple[Array, Array]:
    """The first of `candidates` [k, 2] clear of `others` [n, 2], and whether any is."""
    x, y = candidates.T

    def clear_of(rows: Any) -> Array:
        across, along = x - others[rows, 0, None], y - others[rows, 1, None]
        return across**2 + along**2 >= clearances[rows, None] ** 2

    if xp is np:
        free = clear_of(slice(None)).all(axis=0)
    else:  # One by one they fuse into a vectorised loop, five times as fast as a reduction.
        free = functools.reduce(operator.and_, map(clear_of, range(len(others))))
    first = xp.argmax(free)
    return candidates[first], free[first]


def scatter(
    xp: ModuleType, noise: Array, extent: float, keepouts: list[float], last: int, loop: Loop
) -> tuple[Array, Array]:
    """A place for each of `keepouts` in turn, and whether all found room.

    `noise` is [objects + 1, tries, 2] in [-1, 1]. As in the package, object `last` holds room while
    the rest are placed, and then moves. JAX passes its own `loop`, which compiles the body once.
    """
    sizes, slots = xp.asarray(keepouts), xp.arange(len(keepouts))

    def place_one(draw: Array, carry: tuple) -> tuple:
        slot = xp.where(draw < len(slots), draw, last)
        clearances = xp.where((slots < draw) & (slots != slot), sizes + sizes[slot], 0.0)
        spot, found = first_free(xp, noise[draw] * (extent - sizes[slot]), carry[0], clearances)
        placed = xp.where((slots == slot)[:, None] & found, spot, carry[0])
        return placed, carry[1] & (found | (draw == len(slots)))

    first = noise[:-1, 0] * (extent - sizes[:, None])
    return loop(0, len(noise), place_one, (first, xp.asarray(True)))
