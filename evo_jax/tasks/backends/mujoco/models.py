"""The velocity tasks' models, adjusted to behave as on Safety Gymnasium's MuJoCo 2.3.3."""

import importlib.resources
from xml.etree import ElementTree

import mujoco

from evo_jax.envs.spec import Spec
from evo_jax.tasks.velocity import Velocity


def velocity_model(task: Velocity) -> mujoco.MjModel:
    """Load and compile the task's MuJoCo model from the installed Gymnasium's assets."""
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
    """Return the task's `Spec`, with the model's actuator ranges as the action bounds."""
    low, high = (tuple(bounds) for bounds in model.actuator_ctrlrange.T.tolist())
    return Spec(task.observation_size, low, high, task.max_episode_steps)
