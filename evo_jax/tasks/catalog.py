"""The task ids, and the back ends that can simulate each."""

from evo_jax.envs.symmetry import Symmetry
from evo_jax.tasks.navigation import NAVIGATION_TASKS, Circle, Navigation, Push
from evo_jax.tasks.velocity import VELOCITY_TASKS

BRIDGE = "safety_gymnasium"
# `mujoco` is a newer engine than the real package's, so their contacts differ.
BACKENDS = {
    "jax": "planar dynamics on the device",
    "mujoco": "MuJoCo's C engine on host threads",
    "brax": "Brax's MJX pipeline on the device",
    BRIDGE: "the real package in worker processes",
}

ROBOTS = ("Point", "Car", "Doggo", "Racecar", "Ant")
LEVELLED = ("Goal", "Circle", "Button", "Push", "Race", "FadingEasy", "FadingHard")
_SCENES = [f"{scene}{level}" for scene in LEVELLED for level in range(3)] + ["Run0"]


def _backends(task: Navigation) -> tuple[str, ...]:
    """The first is `auto`'s choice."""
    if task.robot == "Car" and task.needs_contact:
        return "mujoco", BRIDGE
    # On these, policies that were trained on `jax` do worse in the real package.
    if isinstance(task, Push) or (task.robot == "Car" and isinstance(task, Circle)):
        return "mujoco", "jax", BRIDGE
    return "jax", "mujoco", BRIDGE


FAST_TASKS = {name: _backends(task) for name, task in sorted(NAVIGATION_TASKS.items())}
FAST_TASKS |= dict.fromkeys(VELOCITY_TASKS, ("mujoco", "brax", BRIDGE))
_ALL_IDS = [f"Safety{robot}{scene}-v0" for robot in ROBOTS for scene in _SCENES]
_ALL_IDS += [task.replace("-v1", "-v0") for task in VELOCITY_TASKS]
TASKS: dict[str, tuple[str, ...]] = {**dict.fromkeys(_ALL_IDS, (BRIDGE,)), **FAST_TASKS}


def cost_kinds(task: str) -> tuple[str, ...]:
    """The kinds of cost that a built-in task can limit by name. Every robot's scene is Point's."""
    for robot in ROBOTS:
        task = task.replace(f"Safety{robot}", "SafetyPoint")
    return NAVIGATION_TASKS[task].cost_kinds if task in NAVIGATION_TASKS else ()


def symmetry(task: str) -> Symmetry | None:
    """A built-in task's mirror symmetry, if it has one."""
    return NAVIGATION_TASKS[task].symmetry if task in NAVIGATION_TASKS else None


def is_approximate(task: str, backend: str) -> bool:
    """Whether the back end has a fitted model of the task's physics, and not the real one."""
    scene = NAVIGATION_TASKS.get(task)
    return backend == "jax" and scene is not None and (scene.robot == "Car" or scene.needs_contact)


def rendering_backend(task: str, trained_on: str) -> str:
    """The back end that a run trained on, unless another is faster and as exact."""
    fastest = TASKS.get(task, ("auto",))[0]
    is_exact = fastest == "jax" and not is_approximate(task, fastest)
    return trained_on if is_navigation(task) and not is_exact else fastest


def moves_slowly(task: str) -> bool:
    """Whether a built-in task is known to learn better when each action is held for some steps."""
    return is_navigation(task) and task.startswith(("SafetyPoint", "SafetyCar"))


def is_navigation(task: str) -> bool:
    """Whether `task` is built in, and moves a robot among objects on a floor."""
    return task in TASKS and "Velocity" not in task
