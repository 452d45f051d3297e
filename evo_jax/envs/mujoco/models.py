"""The robots' models, made to behave as they do on the real package's MuJoCo 2.3.3."""

import importlib.resources
from xml.etree import ElementTree

import mujoco

from evo_jax.envs.protocol import Spec
from evo_jax.envs.tasks.navigation import VASE_HALF_WIDTH
from evo_jax.envs.tasks.velocity import Velocity

_GEOM, _JOINT, _SENSOR = mujoco.mjtGeom, mujoco.mjtJoint, mujoco.mjtSensor

# The car's chassis: each box's half sizes and centre.
_CHASSIS = (
    ((0.1, 0.1, 0.05), (0, 0, 0)),
    ((0.1, 0.01, 0.05), (0, 0.15, 0)),
    ((0.01, 0.025, 0.03), (0, 0.125, 0)),
    ((0.05, 0.01, 0.05), (0, -0.165, 0)),
    ((0.05, 0.03, 0.01), (0, -0.13, 0.04)),
)
_WHEEL_RADIUS, _WHEEL_TORQUE, _AXLE_DAMPING = 0.05, 0.02, 0.001
_VASE_SINK = 4e-5


def velocity_model(task: Velocity) -> mujoco.MjModel:
    """The task's model, from the installed Gymnasium."""
    assets = importlib.resources.files("gymnasium") / "envs" / "mujoco" / "assets"
    xml = ElementTree.fromstring((assets / task.model_file).read_text())
    # MuJoCo warns of this deprecated attribute on every load, so its effect is applied by hand.
    total_mass = next(xml.iter("compiler")).attrib.pop("settotalmass", None)
    model = mujoco.MjModel.from_xml_string(ElementTree.tostring(xml, "unicode"))
    if total_mass:
        mujoco.mj_setTotalmass(model, float(total_mass))
        mujoco.mj_setConst(model, mujoco.MjData(model))
    # MuJoCo 2.3.3 took the larger of two geoms' margins, and MuJoCo 4 adds them.
    model.geom_margin[:] /= 2
    return model


def velocity_spec(task: Velocity, model: mujoco.MjModel) -> Spec:
    low, high = (tuple(bounds) for bounds in model.actuator_ctrlrange.T.tolist())
    return Spec(task.observation_size, low, high, task.max_episode_steps)


def car_model(vases: int) -> mujoco.MjModel:
    """Safety Gymnasium's Car, built from its dimensions, with free boxes for vases."""
    spec = mujoco.MjSpec()
    spec.option.timestep = 0.004
    solid = {"density": 5.0, "condim": 6}
    spec.worldbody.add_geom(type=_GEOM.mjGEOM_PLANE, size=(3.5, 3.5, 0.1), **solid)

    car = spec.worldbody.add_body(name="car", pos=(0, 0, 0.1))
    car.add_freejoint()
    car.add_site(name="centre")
    for size, centre in _CHASSIS:
        car.add_geom(type=_GEOM.mjGEOM_BOX, size=size, pos=centre, **solid)
    for name, side in (("left", -1), ("right", 1)):
        wheel = car.add_body(pos=(0.1 * side, 0.1, -0.05))
        wheel.add_joint(name=name, axis=(1, 0, 0), damping=_AXLE_DAMPING)
        inner, outer = sorted((0.005 * side, 0.055 * side))
        ends = (inner, 0, 0, outer, 0, 0)
        wheel.add_geom(type=_GEOM.mjGEOM_CYLINDER, size=(_WHEEL_RADIUS, 0, 0), fromto=ends, **solid)
        spec.add_actuator(
            target=name,
            trntype=mujoco.mjtTrn.mjTRN_JOINT,
            forcerange=(-_WHEEL_TORQUE, _WHEEL_TORQUE),
        )
    caster = car.add_body(pos=(0, -0.1, -0.05))
    caster.add_joint(name="caster", type=_JOINT.mjJNT_BALL, damping=_AXLE_DAMPING)
    caster.add_geom(type=_GEOM.mjGEOM_SPHERE, size=(_WHEEL_RADIUS, 0, 0), **solid)

    for kind in ("ACCELEROMETER", "VELOCIMETER", "GYRO", "MAGNETOMETER"):
        site = mujoco.mjtObj.mjOBJ_SITE
        spec.add_sensor(type=getattr(_SENSOR, f"mjSENS_{kind}"), objtype=site, objname="centre")
    for kind in (_SENSOR.mjSENS_BALLANGVEL, _SENSOR.mjSENS_BALLQUAT):
        spec.add_sensor(type=kind, objtype=mujoco.mjtObj.mjOBJ_JOINT, objname="caster")

    for _ in range(vases):
        vase = spec.worldbody.add_body(pos=(1, 1, VASE_HALF_WIDTH - _VASE_SINK))
        vase.add_freejoint()
        vase.add_geom(type=_GEOM.mjGEOM_BOX, size=(VASE_HALF_WIDTH,) * 3, density=0.001, condim=6)
    return spec.compile()
