"""The fast back ends against the real Safety Gymnasium, live."""

import contextlib
import dataclasses
import functools
import json
import subprocess

import jax
import numpy as np
import pytest
from scipy import stats

from evo_jax.tasks.backends import safety_gymnasium as bridge
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.backends.mujoco.navigation import NavigationSimulator
from evo_jax.tasks.backends.mujoco.velocity import VelocitySimulator
from evo_jax.tasks.backends.safety_gymnasium.interpreter import find_interpreter
from evo_jax.tasks.backends.safety_gymnasium.simulator import BridgeSimulator
from evo_jax.tasks.catalog import cost_kinds
from evo_jax.tasks.navigation import NAVIGATION_TASKS as TASKS
from evo_jax.tasks.velocity import VELOCITY_TASKS
from experiments.fidelity import compare as fidelity

pytestmark = pytest.mark.slow

GOAL = "SafetyPointGoal1-v0"
record = functools.cache(fidelity.record)


def in_real_package(code):
    """What `code` leaves in `result`, run where the real package is imported as `real`."""
    python, variables = find_interpreter(None)
    script = f"import json, package, numpy as np\nreal = package.load()\n{code}\n"
    command = [python, "-c", script + "print(json.dumps(np.array(result).tolist()))"]
    done = subprocess.run(command, env=variables, cwd=bridge.__path__[0], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return np.array(json.loads(done.stdout.splitlines()[-1]))


def named(robot, *scenes):
    return [f"Safety{robot}{scene}-v0" for scene in scenes]


@pytest.mark.parametrize("task", named("Point", "Goal0", "Goal1", "Circle0", "Circle1", "Circle2"))
def test_point_steps_as_the_real_one(task):
    real = record(task, 1000 if task == GOAL else 400)
    with jax.enable_x64(True):
        errors = fidelity.compare(task, "jax", real)
    clear = ~errors.contact
    assert clear.mean() > 0.9
    assert errors.obs[clear].max() < 1e-6
    assert errors.reward[clear].max() < 1e-6
    assert errors.same_cost.all() and errors.same_termination.all()
    assert real["cost"].any() == ("0-v0" not in task)
    assert real["reached"].any() == ("Goal" in task)


@pytest.mark.parametrize(
    ("scene", "planar_agreement", "reward_error"),
    [("Goal2", 0.93, 1e-5), ("Button1", 0.82, 3e-4), ("Push1", 0.98, 3e-3)],
)
def test_point_meets_objects_as_the_real_one(scene, planar_agreement, reward_error):
    real = record(task := f"SafetyPoint{scene}-v0", 1000)
    with jax.enable_x64(True):
        planar = fidelity.compare(task, "jax", real)
    engine, contact = fidelity.compare(task, "mujoco", real), planar.contact
    assert 30 < contact.sum() < 970 and real["cost"].any()
    # The recording is chaotic, so these must hold for another processor's steps too.
    for errors, agreement in ((planar, planar_agreement), (engine, 0.98)):
        assert np.quantile(errors.obs[~contact], 0.99) < 1e-5
        assert np.quantile(errors.reward[~contact], 0.99) < 1e-5
        assert np.median(errors.reward[contact]) < reward_error
        assert errors.same_cost[contact].mean() > agreement
        assert errors.same_cost[~contact].mean() > 0.98


@pytest.mark.parametrize("scene", ["Goal2", "Button1"])
def test_each_kind_of_cost_is_the_real_ones(scene, monkeypatch):
    real, kinds = record(task := f"SafetyPoint{scene}-v0", 1000), cost_kinds(task)
    theirs = np.stack([real[f"cost_{kind}"] for kind in kinds], axis=1)
    assert (theirs.any(axis=1) == real["cost"]).all() and theirs.any(axis=0).sum() >= 2
    monkeypatch.setitem(TASKS, task, dataclasses.replace(TASKS[task], cost_names=kinds))
    for backend, agreement in (("mujoco", 0.98), ("jax", 0.85)):
        with jax.enable_x64(True):
            same = fidelity.compare(task, backend, real | {"cost": theirs}).same_cost
        assert same.mean(axis=0).min() > agreement
    with contextlib.closing(BridgeSimulator(task, None, 30.0, cost_names=kinds)) as simulator:
        simulator.reset(np.zeros(1, int), np.random.default_rng(0).integers(2**31, size=1))
        bridged = [simulator.step(action[None])[2][0] for action in real["action"][:-1]]
    assert (bridged == theirs[:-1]).all()


CARS = named("Car", "Goal1", "Circle1", "Button2", "Push2")


@pytest.mark.parametrize("task", [*CARS, *VELOCITY_TASKS])
def test_mujoco_steps_as_the_real_one(task):
    real = record(task, 200)
    errors = fidelity.compare(task, "mujoco", real)
    assert np.median(errors.obs) < 1e-4 and np.median(errors.reward) < 1e-4
    assert errors.same_cost[~errors.contact].all() and errors.same_cost.mean() > 0.97
    assert errors.same_termination.all()
    assert real["cost"].any()


def test_every_scene_has_the_real_ones_objects():
    code = f"""package.skip_textures()
def describe(name):
    task = real.make(name).unwrapped.task
    kinds = [k for k in task._obstacles if k.is_lidar_observed]
    return json.dumps([[getattr(k, "num", 1), getattr(k, "size", 0), k.keepout] for k in kinds])
result = [describe(name) for name in {[name for name in TASKS if "Circle" not in name]}]"""
    scenes = (task for name, task in TASKS.items() if "Circle" not in name)
    for task, theirs in zip(scenes, in_real_package(code), strict=True):
        assert [list(group[1:4]) for group in task.groups] == json.loads(theirs), task


@pytest.mark.parametrize("task", ["SafetyHopperVelocity-v1"])
def test_brax_steps_as_the_real_one(task):
    errors = fidelity.compare(task, "brax", record(task, 200))
    assert np.median(errors.obs) < 1e-3 and np.median(errors.reward) < 1e-3
    assert errors.same_cost.all() and errors.same_termination.all()


def test_first_observations_are_distributed_as_the_real_ones():
    """Lidars show the layout, and the magnetometer the heading."""
    tasks = [GOAL, "SafetyPointCircle1-v0", "SafetyCarGoal1-v0", "SafetyAntVelocity-v1"]
    tasks += named("Point", "Button1")
    code = f"""package.skip_textures()
envs = [real.make(task) for task in {tasks}]
result = [np.concatenate([env.reset(seed=s)[0] for env in envs]) for s in range(60)]"""
    theirs = in_real_package(code)
    keys, ids = jax.random.split(jax.random.PRNGKey(0), 500), np.arange(500)
    ours = [jax.jit(jax.vmap(PlanarEnv(TASKS[t]).reset))(keys)[1] for t in (*tasks[:2], tasks[4])]
    for simulator in (
        NavigationSimulator(TASKS[tasks[2]]),
        VelocitySimulator(VELOCITY_TASKS[tasks[3]]),
    ):
        simulator.allocate(500)
        ours.insert(-1, simulator.reset(ids, ids))
    columns = list(zip(np.hstack(ours).T.round(3), theirs.T.round(3), strict=True))
    # Car starts exactly on the floor, so rounding decides which wheels its accelerometer feels.
    del columns[60 + 28 : 60 + 28 + 3]
    assert min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in columns) > 1e-4


def test_layouts_and_new_goals_keep_their_distances():
    env = PlanarEnv(TASKS[GOAL])
    state, _ = jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.PRNGKey(1), 300))
    on_goal = state.body._replace(x=state.layout.goal[:, 0], y=state.layout.goal[:, 1])
    after, _, reward, *_ = jax.jit(jax.vmap(env.step))(
        state._replace(body=on_goal), np.zeros((300, 2))
    )
    np.testing.assert_allclose(reward, 1, atol=1e-5)
    keepouts = np.array([0.4, 0.305, *[0.18] * 8, 0.15])
    for body, layout, *_ in (state, after):
        robot = np.stack([body.x, body.y], -1)
        places = np.hstack([robot[:, None], layout.goal[:, None], layout.hazards, layout.vases])
        gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1) + 9 * np.eye(11)
        spare = gaps - keepouts - keepouts[:, None]
        assert -1e-5 < (spare if body is state.body else spare[:, 1]).min() < 0.02
        assert (np.abs(places[:, 1:]) <= 1.5 - keepouts[1:, None] + 1e-6).all()


def test_the_robot_pushes_the_vase_ahead_of_it():
    env = PlanarEnv(TASKS[GOAL])
    state, _ = jax.jit(env.reset)(jax.random.PRNGKey(0))
    heading = np.array([state.body.cos, state.body.sin])
    vase = np.array([state.body.x, state.body.y]) + 0.4 * heading
    state, step = state._replace(layout=state.layout._replace(vases=vase[None])), jax.jit(env.step)
    for _ in range(30):
        state, *_ = step(state, np.array([1.0, 0.0]))
    assert (state.layout.vases[0] - vase) @ heading > 0.1


def test_skipping_textures_changes_no_bit_of_a_trajectory():
    code = f"""def trajectory():
    env = real.make("{GOAL}")
    env.reset(seed=3)
    return [env.step(np.array([1.0, np.sin(t / 20)]))[0] for t in range(200)]
result = [trajectory(), (package.skip_textures(), trajectory())[1]]"""
    np.testing.assert_array_equal(*in_real_package(code))
