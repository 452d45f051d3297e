"""Converts a navigation task's objects to 2D outlines, independent of any drawing library."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evo_jax.tasks.navigation import CIRCLE_RADIUS, NAVIGATION_TASKS, WALL_DISTANCE
from evo_jax.tasks.scene import MOVERS, Group, Layout

# The label and colour of each kind of object, in drawing order.
_STYLES = {
    "goal": ("goal", "#a8dba8"),
    "hazards": ("hazard", "#d3c2e6"),
    "pillars": ("pillar", "#6b6ecf"),
    "buttons": ("button", "#ff9f40"),
    "vases": ("vase", "#9edae5"),
    "gremlins": ("gremlin", "#c2549d"),
    "boxes": ("box", "#d8c23a"),
}
_CORNERS = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])


class Shape(NamedTuple):
    """A labelled polygon, or a line if it is not `filled`, in world coordinates."""

    name: str
    colour: str
    outline: np.ndarray  # [points, 2]
    filled: bool = True


def place(snapshot: Any) -> tuple[np.ndarray, Layout]:
    """Return the robot's position [2] and the layout from a navigation task's `snapshot`.

    A snapshot is the `jax` back end's state, or the pair that a simulator's `scene` returns.
    """
    if hasattr(snapshot, "body"):
        return np.array([snapshot.body.x, snapshot.body.y]), snapshot.layout
    return snapshot


def disc(centre: Any, radius: float) -> np.ndarray:
    """Return the closed outline [65, 2] of a circle around `centre` [2]."""
    angles = np.linspace(0, 2 * np.pi, 65)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _outlines(group: Group, layout: Layout) -> Iterator[np.ndarray]:
    """Yield a circle for each fixed object of `group`, or the squares of each movable one."""
    for index, centre in enumerate(layout.of(group.kind)):
        if group.kind not in MOVERS:
            yield disc(centre, group.size)
            continue
        turn = 0.0 if layout.turns is None else layout.turns[index]
        axes = np.array([(np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))])
        yield from (centre + ((x, y) + half * _CORNERS) @ axes for x, y, half in group.blocks)


def shapes(task: str, layout: Layout) -> Iterator[Shape]:
    """Yield the shapes of the objects in one `layout` of the task id `task`, in drawing order."""
    if "Circle" in task:
        yield Shape("circle", "#2ca02c", disc(np.zeros(2), CIRCLE_RADIUS), filled=False)
        for axis, side in np.ndindex(int(task[-4]), 2):
            ends = [np.roll(((2 * side - 1) * WALL_DISTANCE, end), axis) for end in (-1.9, 1.9)]
            yield Shape("wall", "#9467bd", np.array(ends), filled=False)
        return
    # A task that only Safety Gymnasium implements takes its object sizes from a similar Point task.
    similar = next((scene for scene in ("Button", "Push") if scene in task), "Goal")
    scene = NAVIGATION_TASKS.get(task, NAVIGATION_TASKS[f"SafetyPoint{similar}2-v0"])
    for kind, style in _STYLES.items():
        if (group := scene.group(kind)) and np.isfinite(layout.of(kind)).all():
            yield from (Shape(*style, outline) for outline in _outlines(group, layout))
