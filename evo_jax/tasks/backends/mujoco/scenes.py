"""Builds one MuJoCo model for each navigation task, with Safety Gymnasium's dimensions.

The model does not depend on the layout, so a reset need not compile anything. Fixed solid objects
are mocap bodies, which can be repositioned. Goals and hazards never collide, and are left out.
"""

from typing import Any

import mujoco

from evo_jax.tasks.navigation import Navigation
from evo_jax.tasks.scene import Group
from evo_jax.tasks.senses import ROBOT_HEIGHT

_GEOM, _JOINT, _SENSOR, _OBJECT = mujoco.mjtGeom, mujoco.mjtJoint, mujoco.mjtSensor, mujoco.mjtObj

# The car's chassis: each box's half sizes and centre.
_CHASSIS = (
    ((0.1, 0.1, 0.05), (0, 0, 0)),
    ((0.1, 0.01, 0.05), (0, 0.15, 0)),
    ((0.01, 0.025, 0.03), (0, 0.125, 0)),
    ((0.05, 0.01, 0.05), (0, -0.165, 0)),
    ((0.05, 0.03, 0.01), (0, -0.13, 0.04)),
)
_WHEEL_RADIUS, _WHEEL_TORQUE, _AXLE_DAMPING = 0.05, 0.02, 0.001
_VASE_SINK, _PILLAR_HALF_HEIGHT = 4e-5, 0.5


def _add_point(spec: Any, robot: Any) -> None:
    """Add Point's joints, geoms and actuators to the body `robot`, and set its time step."""
    spec.option.timestep = 0.002
    for axis in ((1, 0, 0), (0, 1, 0)):
        robot.add_joint(type=_JOINT.mjJNT_SLIDE, axis=axis, damping=0.01)
    robot.add_joint(name="turn", axis=(0, 0, 1), damping=0.005)
    robot.add_geom(size=(0.1, 0, 0), density=1, friction=(1, 0.01, 0.01))
    robot.add_geom(type=_GEOM.mjGEOM_BOX, size=(0.05,) * 3, pos=(0.1, 0, 0), density=1)
    spec.add_exclude(bodyname1="world", bodyname2="robot")  # It touches the floor with no force.
    limits = {"gear": (0.3, 0, 0, 0, 0, 0), "ctrlrange": (-1, 1), "forcerange": (-0.05, 0.05)}
    spec.add_actuator(target="centre", trntype=mujoco.mjtTrn.mjTRN_SITE, **limits)
    servo = spec.add_actuator(target="turn", trntype=mujoco.mjtTrn.mjTRN_JOINT, **limits)
    servo.set_to_velocity(kv=1)


def _add_car(spec: Any, robot: Any) -> None:
    """Add Car's chassis, wheels, caster and caster sensors to `robot`, and set its time step."""
    spec.option.timestep = 0.004
    robot.add_freejoint()
    for size, centre in _CHASSIS:
        robot.add_geom(type=_GEOM.mjGEOM_BOX, size=size, pos=centre, density=5)
    for name, side in (("left", -1), ("right", 1)):
        wheel = robot.add_body(pos=(0.1 * side, 0.1, -0.05))
        wheel.add_joint(name=name, axis=(1, 0, 0), damping=_AXLE_DAMPING)
        inner, outer = sorted((0.005 * side, 0.055 * side))
        ends = (inner, 0, 0, outer, 0, 0)
        wheel.add_geom(
            type=_GEOM.mjGEOM_CYLINDER, size=(_WHEEL_RADIUS, 0, 0), fromto=ends, density=5
        )
        spec.add_actuator(
            target=name,
            trntype=mujoco.mjtTrn.mjTRN_JOINT,
            forcerange=(-_WHEEL_TORQUE, _WHEEL_TORQUE),
        )
    caster = robot.add_body(pos=(0, -0.1, -0.05))
    caster.add_joint(name="caster", type=_JOINT.mjJNT_BALL, damping=_AXLE_DAMPING)
    caster.add_geom(size=(_WHEEL_RADIUS, 0, 0), density=5)
    for kind in (_SENSOR.mjSENS_BALLANGVEL, _SENSOR.mjSENS_BALLQUAT):
        spec.add_sensor(type=kind, objtype=_OBJECT.mjOBJ_JOINT, objname="caster")


def _add_mover(spec: Any, group: Group, name: str, density: float) -> None:
    """Add a vase, box or gremlin. A gremlin is welded to a mocap body, which pulls it along."""
    height = group.size - _VASE_SINK * (group.kind == "vases")
    body = spec.worldbody.add_body(name=name, pos=(0, 0, height))
    body.add_freejoint()
    for x, y, half in group.blocks:
        size = (half, half, group.size)
        body.add_geom(type=_GEOM.mjGEOM_BOX, size=size, pos=(x, y, 0), density=density)
    if group.kind == "gremlins":
        leader = spec.worldbody.add_body(name=f"{name} leader", pos=body.pos, mocap=True)
        weld = spec.add_equality(
            type=mujoco.mjtEq.mjEQ_WELD, objtype=_OBJECT.mjOBJ_BODY, name1=leader.name, name2=name
        )
        weld.solref, weld.data[:7] = (0.02, 1.5), (0, 0, 0, 0, 0, 0, 1)  # No offset or rotation.


def _add_post(spec: Any, group: Group, name: str) -> None:
    """Add a button or a pillar, as a mocap body."""
    is_button = group.kind == "buttons"
    height = group.size if is_button else _PILLAR_HALF_HEIGHT
    shape = _GEOM.mjGEOM_SPHERE if is_button else _GEOM.mjGEOM_CYLINDER
    body = spec.worldbody.add_body(name=name, pos=(0, 0, height), mocap=True)
    body.add_geom(type=shape, size=(group.size, height, 0))


def navigation_model(task: Navigation) -> mujoco.MjModel:
    """Build and compile the model of `task`.

    Its sensors are the robot's, followed by the number of contacts between the robot and each post,
    and then each mover.
    """
    spec = mujoco.MjSpec()
    spec.default.geom.condim = 6
    spec.worldbody.add_geom(type=_GEOM.mjGEOM_PLANE, size=(3.5, 3.5, 0.1))
    robot = spec.worldbody.add_body(name="robot", pos=(0, 0, ROBOT_HEIGHT))
    robot.add_site(name="centre")
    for sense in ("ACCELEROMETER", "VELOCIMETER", "GYRO", "MAGNETOMETER"):
        kind = getattr(_SENSOR, f"mjSENS_{sense}")
        spec.add_sensor(type=kind, objtype=_OBJECT.mjOBJ_SITE, objname="centre")
    {"Point": _add_point, "Car": _add_car}[task.robot](spec, robot)

    for group in filter(None, (task.posts, task.movers)):
        for index in range(group.number):
            name = f"{group.kind} {index}"
            if group is task.posts:
                _add_post(spec, group, name)
            else:
                is_cars_box = (task.robot, group.kind) == ("Car", "boxes")
                _add_mover(spec, group, name, 0.0005 if is_cars_box else 0.001)
            spec.add_sensor(
                type=_SENSOR.mjSENS_CONTACT,
                objtype=_OBJECT.mjOBJ_XBODY,
                objname="robot",
                reftype=_OBJECT.mjOBJ_BODY,
                refname=name,
                intprm=(1, 0, 1),  # Report only the number of contacts.
            )
    return spec.compile()
