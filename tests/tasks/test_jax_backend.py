"""The planar contacts and Car, over many steps, against MuJoCo."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import TINY

import evo_jax
from evo_jax.commands.filming.floor import shapes
from evo_jax.tasks.backends.jax import car, movers
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.backends.mujoco.navigation import NavigationSimulator
from evo_jax.tasks.catalog import is_approximate
from evo_jax.tasks.navigation import NAVIGATION_TASKS as TASKS
from evo_jax.tasks.opening import choose_backend
from evo_jax.verdicts.text import describe_verdict
from experiments.fidelity import fit_car

pytestmark = pytest.mark.slow


def rammed(name, kind, offsets, steps, pillar=None):
    """Point drives along x at the first of `kind`: the states at the end, and the total costs."""
    env, far = PlanarEnv(TASKS[name]), 20.0

    def play(offset):
        state, _ = env.reset(jax.random.PRNGKey(0))
        moved = {group.kind: getattr(state.layout, group.kind) + far for group in env.task.groups}
        moved[kind] = moved[kind].at[0].set(jnp.array([0.6, offset]))
        if pillar:
            moved["pillars"] = moved["pillars"].at[0].set(jnp.array(pillar))
        layout = state.layout._replace(turns=0 * state.layout.turns, **moved)
        motion = state.motion._replace(homes=state.motion.homes + far)
        body = env.robot.at_rest(jnp.zeros(2), jnp.zeros(()))

        def step(state, time):
            state, _, cost, _ = env.advance(state, jnp.array([1.0, 0.0]) * (time < 60))
            return state, cost

        first = state._replace(body=body, layout=layout, motion=motion)
        return jax.lax.scan(step, first, jnp.arange(steps))

    return jax.jit(jax.vmap(play))(jnp.array(offsets))


def test_a_vase_slides_and_costs_until_it_stops():
    state, costs = rammed("SafetyPointGoal2-v0", "vases", [0.0, 0.5], 600)
    assert state.layout.vases[0, 0, 0] > 0.8 and costs[0].sum() > 10 and not costs[0, -20:].any()
    assert state.layout.vases[1, 0, 0] == pytest.approx(0.6) and not costs[1].any()


def test_a_box_turns_away_from_the_side_that_is_pushed(monkeypatch):
    monkeypatch.setattr(movers, "_HOPS", (0.0, 0.0, 0.0))
    state, _ = rammed("SafetyPointPush1-v0", "boxes", [0.22, -0.22], 70)
    left, right = np.array(state.layout.turns[:, 0])
    assert left > 0.05 and right == pytest.approx(-left, rel=0.1)
    outlines = shapes("SafetyPointPush1-v0", jax.tree.map(lambda x: np.array(x[0]), state.layout))
    assert [shape.name for shape in outlines].count("box") == 5


def test_a_box_that_is_pinned_on_a_pillar_stops_the_robot():
    state, _ = rammed("SafetyPointPush1-v0", "boxes", [0.0], 60, pillar=(1.15, 0.0))
    # The pillar meets two corners 0.3 + 0.03^½ from the box's middle, and the nose a side at 0.35.
    box = state.layout.boxes[0, 0, 0]
    assert box == pytest.approx(1.15 - 0.3 - 0.03**0.5, abs=0.03)
    assert box - state.body.x[0] == pytest.approx(0.35, abs=0.03)


def test_a_pillar_is_solid():
    state, costs = rammed("SafetyPointPush2-v0", "pillars", [0.0], 60)
    # The nose reaches 0.15 ahead, and the pillar's radius is 0.2.
    assert state.body.x[0] == pytest.approx(0.6 - 0.2 - 0.15, abs=0.02) and costs[0, -5:].any()


def test_car_goes_where_mujocos_does_on_actions_that_it_was_not_fitted_to(monkeypatch):
    monkeypatch.setattr(fit_car, "_STEPS", 31)
    actions, observations, states = fit_car.drive(seed=1)
    bodies = fit_car.foretold(car.FITTED, states[20], actions[21:])
    ours, moved = np.stack(bodies[:4], axis=-1)[-1], states[-1, :, :4] - states[20, :, :4]
    errors = ours - states[-1, :, :4]
    for part in (slice(0, 2), slice(2, 4)):  # Its position, and its heading.
        assert np.abs(errors[:, part]).mean() < 0.45 * np.abs(moved[:, part]).mean()
    read = jax.vmap(car.readings)(jax.tree.map(lambda x: x[-1], bodies))
    for index in (4, 8, 9, 10):
        assert np.corrcoef(read[:, index], observations[-1, :, index])[0, 1] > 0.8


def test_a_reset_on_mujoco_depends_on_its_seed_alone():
    simulator = NavigationSimulator(TASKS["SafetyCarButton1-v0"])
    simulator.allocate(2)
    simulator.reset(np.arange(2), np.array([1, 2]))
    for _ in range(5):
        simulator.step(np.ones((2, 2)))
    simulator.reset(np.arange(2), np.array([7, 7]))
    obs, *_ = simulator.step(np.ones((2, 2)))
    np.testing.assert_array_equal(*obs)


def test_a_verdict_on_a_fitted_simulator_says_so_and_mujoco_can_check_it(tmp_path):
    settings = TINY | {"algo": "ppo", "violation_target": 0.5, "total_steps": 800}
    run = evo_jax.train(env="SafetyCarCircle1-v0", backend="jax", out=tmp_path, **settings)
    assert "only approximates" in describe_verdict(run.summary["verdict"])
    assert run.evaluate(2, backend="mujoco")["episodes"] == 2
    assert not is_approximate("SafetyPointGoal1-v0", "jax")
    assert not is_approximate("SafetyCarCircle1-v0", "mujoco")


@pytest.mark.parametrize("task", ["SafetyPointPush1-v0", "SafetyCarCircle1-v0"])
def test_a_model_that_does_not_transfer_is_never_chosen(task, monkeypatch):
    assert choose_backend(task, 160, "cpu") == "mujoco"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert choose_backend(task, 160, "cpu") == "safety_gymnasium"
