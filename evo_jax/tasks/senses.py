"""The lidar observations of the navigation tasks, and the observation's mirror symmetry."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.symmetry import Symmetry

Array = Any

LIDAR_BINS = 16
SENSOR_SIZES = {"Point": 12, "Car": 24}
ROBOT_HEIGHT = 0.1
GRAVITY, MAGNETIC_FIELD = 9.81, -0.5  # Gravity points down. The field is along the world's y axis.


class Pose(NamedTuple):
    """The robot's position, velocity and orientation.

    A point on the floor at the offset d from `position` is at `d @ axes + tilt` in the robot's
    frame.

    Attributes:
        position: In the world frame, [..., 2].
        velocity: In the world frame, [..., 2].
        axes: The horizontal part of the robot's rotation matrix, [..., 2, 2].
        tilt: The correction for a robot that is not level, [..., 2].
        height: The height of the robot's centre above the floor.
    """

    position: Array
    velocity: Array
    axes: Array
    tilt: Array
    height: Array = ROBOT_HEIGHT


def bearing(xp: ModuleType, x: Array, y: Array) -> Array:
    """Return `arctan2(y, x)` to within rounding, by arithmetic that XLA can vectorise on a CPU.

    The half angle from the x axis has a tangent t in [-1, 1]. There Gauss's continued fraction,
    arctan t = t / (1 + t² / (3 + (2t)² / (5 + ...))), gains about 0.75 digits with each term.
    """
    if xp is np:
        return np.arctan2(y, x)
    precision = np.finfo(x.dtype)
    t = y / (xp.sqrt(x * x + y * y) + xp.abs(x) + precision.tiny)
    terms = 3 * precision.precision // 2 + 1
    top, bottom = 1.0, 2.0 * terms + 1
    for k in range(terms, 0, -1):
        top, bottom = bottom, (2 * k - 1) * bottom + k * k * (t * t) * top
    # The division comes last. XLA would repeat any cheap steps after it for each of a lidar's bins.
    return xp.where(x < 0, xp.copysign(math.pi, y) * bottom - 2 * t * top, 2 * t * top) / bottom


def lidar(xp: ModuleType, pose: Pose, objects: Array, max_distance: float) -> Array:
    """Compute Safety Gymnasium's pseudo-lidar, which has 16 angular bins around the robot.

    An object's closeness falls linearly from 1 at the robot to 0 at `max_distance`. The object
    gives its full closeness to its own bin, and divides the same amount between the two
    neighbouring bins according to where in its bin it lies. Each bin reports its largest value.

    Args:
        xp: The array module.
        pose: The robot's pose.
        objects: The positions of at least one object, [..., n, 2].
        max_distance: The lidar's range.

    Returns:
        The readings, [..., 16].
    """
    dx, dy = (objects[..., i] - pose.position[..., i, None] for i in range(2))
    x, y = (
        dx * pose.axes[..., 0, i, None] + dy * pose.axes[..., 1, i, None] + pose.tilt[..., i, None]
        for i in range(2)
    )
    closeness = xp.maximum(1 - xp.sqrt(x * x + y * y) / max_distance, 0.0)
    place = bearing(xp, x, y) / (2 * math.pi) * LIDAR_BINS
    centres = (xp.arange(LIDAR_BINS) + LIDAR_BINS // 2) % LIDAR_BINS - LIDAR_BINS // 2 + 0.5
    gap = xp.abs(place[..., None] - centres)
    readings = closeness[..., None] * xp.clip(1.5 - xp.minimum(gap, LIDAR_BINS - gap), 0.0, 1.0)
    # XLA fuses pairwise maxima into one vectorised loop, but not a reduction over this axis.
    strongest = readings[..., 0, :]
    for index in range(1, objects.shape[-2]):
        strongest = xp.maximum(strongest, readings[..., index, :])
    return strongest


def mirror(robot: str, lidars: int, deciding: int) -> Symmetry:
    """Build the symmetry that swaps the robot's left and right.

    Args:
        robot: "Point", which drives along its x axis, or "Car", which drives along its y axis.
        lidars: The number of lidars in the observation.
        deciding: The index of the lidar that decides whether an observation is reflected. It is
            reflected when that lidar's objects are on the robot's right.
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
    # In the mirror, Point's turning action changes sign, and Car's two wheel actions swap.
    action_signs, action_order = ((1, -1), (0, 1)) if robot == "Point" else ((1, 1), (1, 0))
    signs += [1] * lidars * LIDAR_BINS
    return Symmetry(tuple(signs), action_signs, tuple(side), tuple(order), action_order)
