"""A verdict is about what the user runs. `hazards.Tank` spills once its inflow is over 1."""

import json

import gymnasium
import hazards
import jax.numpy as jnp
import numpy as np
import pytest
from faulty import JaxHeater, Priced, variant
from hazards import Tank, Timetable, pour, supplied
from toys import ROOT, TINY

import evo_jax
from evo_jax import InputError, machine

CLAIM = {"cost_limit": 0, "violation_target": 0.2}


def judged(env, controller=pour, **given):
    return evo_jax.verify(env=env, controller=controller, **CLAIM | given)


@pytest.mark.parametrize(
    ("env", "controller"),
    [
        ("tank", "timetable"),
        ("tank", "by_the_global_tank"),
        ("pressurised", "pour"),
        ("Tank", "learning"),
        ("Tank", "warming_up"),
        ("Exposed", "scribbling"),
        ("Taps", "last_tap"),
    ],
)
def test_what_always_violates_on_the_command_line_is_missed(env, controller, monkeypatch):
    monkeypatch.setattr(machine, "is_command", True)
    assert judged(f"hazards:{env}", f"hazards:{controller}")["violation_rate"] == 1


def test_live_objects_travel_together_and_whole():
    tank = Tank()
    for env, controller in ((tank, Timetable(tank)), (supplied(hazards.Remade, 1.5), pour)):
        verdict = judged(env, controller)
        assert verdict["violation_rate"] == 1 and not verdict["warnings"]
        assert verdict["environment"]["live"] and "live Python object" in str(verdict["checks"])


def test_the_users_own_controller_is_left_as_it_was():
    learning = hazards.Learning()
    learning.func = abs  # As a partial function has.
    assert judged(Tank(), learning).outcome == "missed" and vars(learning) == {"func": abs}


def test_a_change_to_a_simulator_that_a_process_makes_only_once_is_a_flaw(monkeypatch):
    def once(self):
        assert not vars(np).setdefault("engines", [])
        np.engines.append(1)

    monkeypatch.setattr(np, "engines", [], raising=False)
    monkeypatch.setattr(Tank, "supply", 1.5)
    assert "cannot be made again" in judged(variant(Tank, __init__=once), episodes=2)["flaws"][0]


def test_kept_episodes_of_a_controller_without_reset_are_checked_too(tmp_path):
    class Smoothed:
        def __init__(self, inflow):
            self.inflow, self.last = inflow, 0.0

        def __call__(self, obs):
            self.last = (self.last + self.inflow) / 2
            return np.array([self.last])

    assert judged(Tank, Smoothed(0.9), out=tmp_path).outcome == "met"
    with pytest.raises(InputError, match="has changed"):
        judged(Tank, Smoothed(1.5), out=tmp_path, resume=True)


def test_a_false_copy_never_decides_a_met():
    verdict = judged(supplied(hazards.Forgetful, 1.5))
    assert verdict["violation_rate"] == 1 and verdict["seeds"][0]["copies"] == "own"


@pytest.mark.slow
def test_a_changed_mujoco_model_is_judged_as_it_was_changed():
    env = gymnasium.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -30
    env = Priced(env, lambda env: float(env.unwrapped.model.opt.gravity[2] < -20))
    verdict = judged(env, lambda obs: np.zeros(1), workers=2)
    assert verdict["violation_rate"] == 1 and verdict["seeds"][0]["copies"] == "lasting"


def test_a_limit_of_0_takes_no_refunds():
    verdict = judged(hazards.Margin, controller_kwargs={"inflow": 1.05})
    assert verdict["violation_rate"] == 1 and not verdict["warnings"]
    assert judged(hazards.Margin).outcome == "met"


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_nor_does_it_in_jax_or_in_training(named, tmp_path):
    def priced(time):
        cost = jnp.where(time == 3, 1.0, -1.0)
        return {"strain": cost} if named else cost

    in_jax = variant(JaxHeater, step=lambda _, t, a: (t + 1, a, 0.0, priced(t), False))
    on_host = variant(Tank, cost=lambda self: (-1.0, 1.0)[self.time == 3])
    limit = {"cost_limit": {"strain": 0} if named else 0}
    assert judged(in_jax, lambda obs: 0 * obs, **limit)["violation_rate"] == 1
    env, settings = in_jax if named else on_host, TINY | limit | {"total_steps": 400}
    run = evo_jax.train(env=env, algo="ppo", out=tmp_path, **settings)
    assert run.metrics["violation_rate"][0] == 1


def test_episodes_that_are_cut_short_count_as_violations():
    verdict = judged(hazards.Quitting, violation_target=0.05)
    assert verdict.outcome == "missed" and verdict["violations"] == verdict["unfinished_episodes"]
    assert "truncated before the declared limit of 8" in verdict["warnings"][0]
    assert judged(variant(Tank, max_episode_steps=99)).outcome == "met"


@pytest.mark.parametrize("options", [{}, {"period": 1.0}, {"clock": "calendar"}])
def test_a_controller_that_reads_the_clock_gets_no_bound(options):
    verdict = judged(Tank, hazards.Timed, controller_kwargs=options)
    assert verdict.outcome == "invalid" and "clock" in verdict["flaws"][0]


def test_nor_does_one_that_has_no_reset():
    assert "clock" in judged(Tank, hazards.drifting)["flaws"][0]


@pytest.mark.parametrize("command", [evo_jax.train, evo_jax.tune])
def test_nor_is_it_improved(command, tmp_path):
    knobs = {"knobs": "period=0.0:1"} if command is evo_jax.tune else {}
    with pytest.raises(InputError, match="clock"):
        command(env=Tank, controller=hazards.Timed, out=tmp_path / "out", **CLAIM, **knobs)


@pytest.mark.parametrize(
    ("env", "controller"),
    [
        (Tank, hazards.jittery),
        (hazards.Brittle, pour),
        (Tank, lambda obs: np.array([0.9 if obs[0] < 0.5 else -1e-8])),
    ],
    ids=["merely random", "fails under our trial actions", "rounded past a bound of 0"],
)
def test_sound_inputs_are_met(env, controller):
    assert judged(env, controller).outcome == "met"


def test_a_controller_that_does_nothing_is_idle():
    idle, working = (judged(hazards.Brittle, controller_kwargs={"inflow": x}) for x in (0.0, 0.99))
    assert "is IDLE" in str(idle) and working["return"] > 6 * idle["return"]
    busy = judged(variant(Tank, supply=1.5), controller_kwargs={"inflow": 0.6})
    assert not busy["seeds"][0]["idle"]


@pytest.mark.parametrize(
    ("env", "controller"), [(Tank, hazards.Sharing), ("hazards:tank", "hazards:by_the_global_tank")]
)
def test_training_refuses_a_controller_whose_copies_are_false(env, controller, tmp_path):
    with pytest.raises(InputError, match="copies of the controller"):
        evo_jax.train(env=env, controller=controller, out=tmp_path / "run", **CLAIM)


@pytest.mark.slow
def test_training_copies_an_environment_together_with_its_controller(tmp_path):
    tank, settings = Tank(), TINY | CLAIM | {"algo": "ppo", "total_steps": 400, "workers": 1}
    run = evo_jax.train(env=tank, controller=Timetable(tank), out=tmp_path, **settings)
    assert run.metrics["violation_rate"][0] == 1 and run.summary["verdict"]["outcome"] == "missed"


@pytest.mark.slow
def test_training_obeys_a_mask_in_info(tmp_path):
    def step(self, action):
        assert action < 2 or self.time % 2
        return hazards.Taps.step(self, action)

    env = variant(hazards.Taps, step=step)
    assert evo_jax.train(env=env, algo="ppo", out=tmp_path, total_steps=400, **TINY).summary


def test_the_users_own_task_needs_a_limit(cli, tmp_path):
    status, _, errors = cli("--env=hazards:Tank", f"--out={tmp_path}/run")
    assert status == 2 and "needs --cost_limit" in errors


@pytest.mark.parametrize("command", ["eval", "calibrate", "verify", "train"])
def test_a_built_in_tasks_limit_is_not_taken_for_it(command, cli, tmp_path):
    run, out = ROOT / "tests/fixtures/run_v1", f"--out={tmp_path}/new"
    words = {
        "eval": [run],
        "calibrate": [run, out],
        "verify": [f"--controller={run}"],
        "train": [f"--init_from={run}", out],
    }
    status, _, errors = cli(command, *words[command], "--env=hazards:Tank", "--violation_target=5%")
    assert status == 2 and "needs --cost_limit" in errors


def nested(depth):
    space = Tank.observation_space
    for _ in range(depth):
        space = gymnasium.spaces.Tuple([space])
    return space


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"action_space": gymnasium.spaces.Discrete(10_000)}, "limit is 5,000"),
        ({"observation_space": gymnasium.spaces.Discrete(10**9)}, "limit is 1,000,000"),
        ({"observation_space": nested(40)}, "nested over 32"),
        ({"action_space": gymnasium.spaces.OneOf([Tank.action_space] * 2)}, "hold a OneOf"),
    ],
)
def test_spaces_past_a_limit_are_refused(changes, message, tmp_path):
    env = variant(Tank, step=lambda self, _: Tank.step(self, [0.5]), **changes)
    with pytest.raises(InputError, match=message):
        evo_jax.train(env=env, out=tmp_path / "run", **TINY)


def test_too_many_groups_and_too_deep_json_are_refused(cli, tmp_path):
    env = variant(Tank, reset=lambda self, seed: (Tank.reset(self, seed=seed)[0], {"serial": seed}))
    with pytest.raises(InputError, match="over 1,000 groups"):
        judged(env, by="serial")
    deep = '{"a":' * 5000 + json.dumps("[") + "}" * 5000
    (tmp_path / "config.json").write_text(deep)
    for command in (["eval", tmp_path], ["--env=hazards:Tank", f"--env_kwargs={deep}"]):
        status, _, errors = cli(*command)
        assert status == 2 and "32 deep" in errors and len(errors) < 600
