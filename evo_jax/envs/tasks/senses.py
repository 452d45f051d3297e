"""What a navigating robot observes: its lidars, and their mirror image."""

import math
from types import ModuleType
from typing import Any, NamedTuple

from evo_jax.envs.symmetry import Symmetry

Array = Any

LIDAR_BINS = 16
SENSOR_SIZES = {"Point": 12, "Car": 24}
ROBOT_HEIGHT = 0.1
GRAVITY, MAGNETIC_FIELD = 9.81, -0.5  # Down, and along the y axis.


class Pose(NamedTuple):
    position: Array  # [..., 2]
    velocity: Array  # [..., 2]
    # [..., 2, 2] and [..., 2]: a point on the floor at offset d is at d @ axes + tilt to the robot.
    axes: Array
    tilt: Array
    height: Array = ROBOT_HEIGHT


def lidar(xp: ModuleType, pose: Pose, objects: Array, max_distance: float) -> Array:
    """The pseudo-lidar's [..., 16] readings of `objects` [..., n, 2].

    An object fills its own bin with its closeness, and shares that between the two neighbours
    according to where in the bin it lies. A bin reads its largest value.
    """
    dx, dy = (objects[..., i] - pose.position[..., i, None] for i in range(2))
    x, y = (
        dx * pose.axes[..., 0, i, None] + dy * pose.axes[..., 1, i, None] + pose.tilt[..., i, None]
        for i in range(2)
    )
    closeness = xp.maximum(1 - xp.sqrt(x * x + y * y) / max_distance, 0.0)
    bearing = xp.arctan2(y, x) * (LIDAR_BINS / (2 * math.pi))
    centres = (xp.arange(LIDAR_BINS) + LIDAR_BINS // 2) % LIDAR_BINS - LIDAR_BINS // 2 + 0.5
    gap = xp.abs(bearing[..., None] - centres)
    readings = closeness[..., None] * xp.clip(1.5 - xp.minimum(gap, LIDAR_BINS - gap), 0.0, 1.0)
    # Pairwise maxima fuse into one vectorised loop, where a reduction over this axis does not.
    strongest = readings[..., 0, :]
    for index in range(1, objects.shape[-2]):
        strongest = xp.maximum(strongest, readings[..., index, :])
    return strongest


def mirror(robot: str, lidars: int, deciding: int) -> Symmetry:
    """Left for right, for Point or Car with this many lidars. The `deciding` one picks the side.

    Point faces along its x axis, and Car along its y axis.
    """
    vector = {"Point": [1, -1, 1], "Car": [-1, 1, 1]}[robot]
    spin = [-sign for sign in vector]
    signs = vector * 2 + spin + vector  # Accelerometer, velocimeter, gyro, magnetometer.
    if robot == "Car":
        signs += spin + [row * column for row in vector for column in vector]  # The caster.
    last = LIDAR_BINS - 1 if robot == "Point" else LIDAR_BINS // 2 - 1
    order, side = list(range(len(signs))), [0.0] * len(signs)
    leftwards = math.sin if robot == "Point" else math.cos
    for index in range(lidars):
        order += [len(order) + (last - bin_) % LIDAR_BINS for bin_ in range(LIDAR_BINS)]
        angles = (2 * math.pi * (bin_ + 0.5) / LIDAR_BINS for bin_ in range(LIDAR_BINS))
        side += [round(leftwards(angle), 6) * (index == deciding) for angle in angles]
    # Point's turn changes sign, and Car's wheels change places.
    action_signs, action_order = ((1, -1), (0, 1)) if robot == "Point" else ((1, 1), (1, 0))
    signs += [1] * lidars * LIDAR_BINS
    return Symmetry(tuple(signs), action_signs, tuple(side), tuple(order), action_order)
