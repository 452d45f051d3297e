"""The objects of a navigation task, and their random placement.

Solid objects are of two types. Posts (buttons and pillars) are fixed to the floor. Movers (vases,
gremlins and Push's box) can move. A task has at most one kind of each.
"""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

Array = Any
Loop = Callable[[int, int, Callable[[Array, Array], Array], Array], Array]

# Safety Gymnasium tries PLACEMENT_TRIES positions for an object before it restarts the layout, and
# GOAL_TRIES positions for a new goal before it ends the episode.
PLACEMENT_TRIES = 100
GOAL_TRIES = 10_000
ROBOT_KEEPOUT = 0.4
GREMLIN_TRAVEL, GREMLIN_LIFT = 0.35, 0.1


class Group(NamedTuple):
    """The objects of one kind in a task. Each group has its own lidar.

    Attributes:
        kind: The field of `Layout` that holds their positions, such as "hazards".
        number: How many there are.
        size: The radius of a round object, or half the width of a square one.
        keepout: Two objects start at least the sum of their keepouts apart.
        costs: Whether entering or touching one has a cost.
    """

    kind: str
    number: int
    size: float
    keepout: float
    costs: bool = False

    @property
    def blocks(self) -> list[tuple[float, float, float]]:
        """The squares that make up a mover, each as (x, y, half width) in the mover's frame.

        The first is the main body. Push's box also has a column on each corner.
        """
        corners = [(x, y) for x in (self.size, -self.size) for y in (self.size, -self.size)]
        columns = [(x, y, self.size / 2) for x, y in corners if self.kind == "boxes"]
        return [(0.0, 0.0, self.size), *columns]


POSTS, MOVERS = ("buttons", "pillars"), ("vases", "gremlins", "boxes")


class Layout(NamedTuple):
    """The state of a task's objects. Fields that a task does not need may be None.

    Each kind of object has a field with its positions on the floor, [..., objects, 2].
    """

    goal: Array  # [..., 2]; the circle's centre in Circle.
    hazards: Array
    vases: Array
    buttons: Array = None
    pillars: Array = None
    gremlins: Array = None
    boxes: Array = None
    turns: Array = None  # [..., movers]: each mover's rotation about the vertical, in radians.
    box_height: Array = None  # [...]: the height of the centre of Push's box.
    timer: Array = None  # [...]: steps until the buttons are visible, and have a cost, again.

    def of(self, kind: str) -> Array:
        """Return the positions [..., objects, 2] of one `kind`. The goal counts as one object."""
        return self.goal[..., None, :] if kind == "goal" else getattr(self, kind)


class Touch(NamedTuple):
    """The robot's contacts at the end of a step."""

    posts: Array = None  # [..., posts]: whether it touches each post.
    mover: Array = None  # [...]: whether it touches any mover.
    mover_speed: Array = None  # [...]: the speed of the fastest mover, touched or not.


def distance(xp: ModuleType, a: Array, b: Array) -> Array:
    """Return the Euclidean distances [...] between the points `a` [..., 2] and `b` [..., 2]."""
    return xp.sqrt((a[..., 0] - b[..., 0]) ** 2 + (a[..., 1] - b[..., 1]) ** 2)


def gremlin_offset(xp: ModuleType, time: Array) -> tuple[Array, Array]:
    """Return the offset (x, y) of a gremlin's target from its initial position at `time` seconds.

    The target moves clockwise on a circle, and the gremlin is pulled after it.
    """
    return GREMLIN_TRAVEL * xp.sin(time), GREMLIN_TRAVEL * xp.cos(time)


def python_loop(
    start: int, stop: int, body: Callable[[Array, Array], Array], value: Array
) -> Array:
    """Run the equivalent of `jax.lax.fori_loop` in plain Python, for NumPy callers."""
    for index in range(start, stop):
        value = body(index, value)
    return value


def first_free(
    xp: ModuleType, candidates: Array, others: Array, clearances: Array
) -> tuple[Array, Array]:
    """Choose the first candidate position that is far enough from all other objects.

    Args:
        xp: The array module.
        candidates: The positions to try, [k, 2].
        others: The positions of the other objects, [n, 2].
        clearances: The minimum distance from each of the others, [n].

    Returns:
        The position [2], and whether it is free. If none is free, it is the first candidate.
    """
    x, y = candidates.T

    def clear_of(rows: Any) -> Array:
        dx, dy = x - others[rows, 0, None], y - others[rows, 1, None]
        return dx**2 + dy**2 >= clearances[rows, None] ** 2

    if xp is np:
        free = clear_of(slice(None)).all(axis=0)
    else:  # XLA fuses separate tests into one vectorised loop, five times as fast as a reduction.
        free = functools.reduce(operator.and_, map(clear_of, range(len(others))))
    first = xp.argmax(free)
    return candidates[first], free[first]


def scatter(
    xp: ModuleType, noise: Array, extent: float, keepouts: list[float], last: int, loop: Loop
) -> tuple[Array, Array]:
    """Place objects one after another by rejection sampling, as Safety Gymnasium does.

    Args:
        xp: The array module.
        noise: Uniform samples in [-1, 1], [objects + 1, tries, 2].
        extent: Half the width of the square area to place them in.
        keepouts: Each object's keepout radius.
        last: The index of the goal. It takes up room while the rest are placed, and is then placed
            again with the last row of `noise`. If that finds no room, it stays where it was.
        loop: `python_loop`, or `jax.lax.fori_loop`, which compiles the loop's body only once.

    Returns:
        The positions [objects, 2], and whether every object found room.
    """
    sizes, slots = xp.asarray(keepouts), xp.arange(len(keepouts))

    def place_one(draw: Array, carry: tuple) -> tuple:
        (placed, fits), slot = carry, xp.where(draw < len(slots), draw, last)
        clearances = xp.where((slots < draw) & (slots != slot), sizes + sizes[slot], 0.0)
        spot, found = first_free(xp, noise[draw] * (extent - sizes[slot]), placed, clearances)
        placed = xp.where((slots == slot)[:, None] & found, spot, placed)
        return placed, fits & (found | (draw == len(slots)))

    first = noise[:-1, 0] * (extent - sizes[:, None])
    return loop(0, len(noise), place_one, (first, xp.asarray(True)))
