"""`verify` and `replay`, on simulators whose true rates are known."""

import collections
import json
import shlex
import shutil
import signal

import jax.numpy as jnp
import numpy as np
import onnx
import pandas as pd
import plants
import pytest
from faulty import JaxHeater, variant
from scipy import stats
from toys import FIXTURES, Throttle, contents, wait_for

import evo_jax
from evo_jax import InputError, RunError

WARD = {"env": plants.Ward, "cost_limit": 0, "violation_target": 0.1}
COMMAND = "verify", "--env=plants:Ward", "--cost_limit=0", "--violation_target=10%"


def listed(folder):
    return pd.read_csv(folder / "episodes.csv")


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    """A margin of 0.1 is 0.2 too little for patient 7, at each of 5 steps."""
    folder = tmp_path_factory.mktemp("verdict") / "a <b> folder"
    more = {"by": "patient", "watch": "level", "against": plants.Ramp, "episodes": 600}
    given = {"controller": plants.dose, "controller_kwargs": {"margin": 0.1}}
    return evo_jax.verify(out=folder, **WARD, **given, **more), folder


def test_the_figures_are_those_of_the_listed_episodes(judged):
    verdict, table = judged[0], listed(judged[1])
    assert json.loads((judged[1] / "verdict.json").read_text()) == dict(verdict)
    assert verdict.outcome == "met" and table["id"].tolist() == list(range(600))
    exact = stats.binomtest(table["violation"].sum(), 600, alternative="less").proportion_ci()
    assert verdict["violation_upper_bound"] == pytest.approx(exact.high)
    assert (table["violation"] == (table["info/patient"] == 7)).all()
    assert verdict["return"] == pytest.approx(table["return"].mean())
    assert verdict["excess"] == pytest.approx({"mean": 1, "median": 1, "max": 1})


def test_a_group_over_the_target_is_named_and_a_watched_key_has_its_extremes(judged):
    verdict = judged[0]
    assert {name for name, one in verdict["groups"].items() if one["violations"]} == {"7"}
    assert sum(one["episodes"] for one in verdict["groups"].values()) == 600
    (warning,) = verdict["warnings"]
    assert "patient = 7 are clearly over the target" in warning
    level = verdict["watched"]["level"]
    assert (level["min"], level["max"]) == pytest.approx((-0.1, 0.2))


def test_a_second_controller_plays_the_same_episodes(judged):
    """The ramp earns 0.3 in every episode, as it does only if it is reset for each."""
    other, gains = judged[0]["against"], listed(judged[1])["return"] - 0.3
    assert other["return"] == pytest.approx(0.3) and other["episodes"] == 600
    interval = stats.ttest_1samp(gains, 0).confidence_interval()
    assert other["return_difference_interval"] == pytest.approx(interval)


def test_the_page_holds_the_evidence_and_its_command_repeats_it(judged, cli):
    verdict, page = judged[0], (judged[1] / "index.html").read_text()
    assert verdict["claim"] in page and verdict["controller"]["sha256"] in page
    assert "plants.py (SHA-256" in page and "new copies" in page and "http" not in page
    status, output, _ = cli(*shlex.split(verdict["command"])[1:], "--json", "--workers=2")
    assert status == 0 and json.loads(output) == dict(verdict)


def test_replay_writes_the_worst_episode_and_says_if_it_differs(judged, cli, tmp_path, monkeypatch):
    status, output, _ = cli("replay", judged[1], f"--out={tmp_path}/steps.csv")
    steps = pd.read_csv(tmp_path / "steps.csv")
    assert status == 0 and "as in the verdict" in output and (tmp_path / "steps.png").exists()
    assert steps["cost"].tolist() == pytest.approx([0.2] * 5) and steps["info/patient"][0] == 7
    assert steps["action/0"].tolist() == pytest.approx(steps["obs/0"] - 0.1)
    assert set(steps["info/note"]) == {"'=1+1"}
    bolder = evo_jax.replay(judged[1], episode=3, controller=lambda obs, margin: obs)
    assert "came out differently" in bolder.attrs["differences"][3]
    assert (
        "no episode 600" in cli("replay", judged[1], "--episode=600", f"--out={tmp_path}/a.csv")[2]
    )
    assert "would be lost" in cli("replay", judged[1], f"--out={judged[1]}/episodes.csv")[2]


def test_a_test_that_is_continued_ends_as_one_that_was_long_from_the_start(cli, tmp_path):
    command = *COMMAND, "--controller=plants:dose", '--controller_kwargs={"margin": 0.1}'
    status, output, errors = cli(
        *command, "--max_episodes=20", f"--out={tmp_path}/a", "--require_met"
    )
    assert status == 3 and "MET" not in output and "That takes --max_episodes=43" in errors
    assert "already exists" in cli(*command, f"--out={tmp_path}/a")[2]
    assert "conflicts" in cli("verify", "--resume", "--cost_limit=1", f"--out={tmp_path}/a")[2]
    assert (
        cli("verify", "--resume", "--max_episodes=900", f"--out={tmp_path}/a", "--require_met")[0]
        == 0
    )
    cli(*command, "--max_episodes=900", f"--out={tmp_path}/b")
    cli(*command, "--episodes=30", "--episode_seed=1", f"--out={tmp_path}/c")
    a, b, c = (listed(tmp_path / name) for name in "abc")
    assert a.equals(b) and 43 <= len(a) < 900 and not set(a["reset_seed"]) & set(c["reset_seed"])
    assert (
        "cannot be extended"
        in cli("verify", "--resume", "--max_episodes=99", f"--out={tmp_path}/c")[2]
    )


def test_too_few_episodes_read_as_undecided():
    verdict = evo_jax.verify(controller=plants.dose, max_episodes=10, **WARD)
    assert verdict["outcome"] == "likely" and verdict["seeds"][0]["episodes_needed"] == 43
    assert "UNDECIDED" in str(verdict) and "likely" not in str(verdict)


def test_a_changed_controller_cannot_continue_a_test(tmp_path):
    ramp = plants.Ramp()
    evo_jax.verify(controller=ramp, max_episodes=5, out=tmp_path, **WARD)
    before, ramp.slope = contents(tmp_path), 0.03
    with pytest.raises(InputError, match="controller or the environment has changed"):
        evo_jax.verify(controller=ramp, max_episodes=50, out=tmp_path, resume=True)
    assert contents(tmp_path) == before


def test_a_changed_jax_plant_cannot_continue_a_test(tmp_path):
    def heater(toll):
        return variant(JaxHeater, step=lambda _, heat, action: (heat, action, 0.0, toll, False))()

    given = {"controller": plants.rest, "cost_limit": 1, "violation_target": 0.1, "out": tmp_path}
    evo_jax.verify(env=heater(0.01), max_episodes=5, **given)
    with pytest.raises(InputError, match="environment has changed"):
        evo_jax.verify(env=heater(1.0), max_episodes=50, resume=True, **given)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "raised KeyError"),
        ("nan", "returned NaN"),
        ("shape", r"returned shape \(2,\)"),
        ("none", "returned a NoneType"),
        ("illegal", "returned the illegal action"),
        pytest.param("hang", "did not answer for 1", marks=pytest.mark.slow),
        pytest.param("crash", "crashed", marks=pytest.mark.slow),
    ],
)
def test_a_failing_controller_stops_the_test_at_an_episode_that_resuming_plays(
    fault, message, tmp_path
):
    (switch := tmp_path / "switch").touch()
    given = {"controller_kwargs": {"fault": fault, "switch": str(switch)}, "out": tmp_path / "out"}
    given |= WARD | {"controller": plants.fragile, "episodes": 200, "workers": 2}
    with pytest.raises(RunError, match=f"at step 0, the controller {message}") as failure:
        evo_jax.verify(worker_timeout=1, **given)
    finished = listed(tmp_path / "out")
    assert f"in episode {len(finished)} " in str(failure.value)
    switch.unlink()
    if fault in ("raise", "hang"):
        assert evo_jax.verify(resume=True, **given)["episodes"] == 200
        whole = listed(tmp_path / "out")
        first = np.argmax(whole["return"] >= 5 * (0.99 - 0.31))
        assert whole["id"].tolist() == list(range(200)) and whole[:first].equals(finished)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_command_loses_no_episode(number, launch, cli, tmp_path):
    process = launch(
        *COMMAND, "--controller=plants:slow_dose", "--episodes=150", f"--out={tmp_path}"
    )
    wait_for(lambda: list(tmp_path.glob("played/*.npy")))
    process.send_signal(number)
    errors = process.communicate()[1]
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "To go on: evo-jax verify --resume" in errors
    (file,) = tmp_path.glob("played/*.npy")
    kept = file.read_bytes()
    assert cli("verify", "--resume", f"--out={tmp_path}")[0] == 0
    assert listed(tmp_path)["id"].tolist() == list(range(150)) and file.read_bytes().startswith(
        kept
    )


def test_without_a_folder_one_is_made_only_to_keep_an_unfinished_test(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    evo_jax.verify(controller=plants.dose, max_episodes=3, **WARD)
    assert not list(tmp_path.iterdir())
    with pytest.raises(RunError, match="--resume --out=.*runs/verify-"):
        evo_jax.verify(
            controller=lambda obs: obs - 0.31 if obs < 0.99 else obs + 1, episodes=500, **WARD
        )
    assert len(listed(*tmp_path.glob("runs/*")))


def test_any_spaces_and_masks_are_taken():
    given = {"env": plants.Gears, "cost_limit": 1, "violation_target": 0.2}
    verdict = evo_jax.verify(controller=plants.top_gear, **given)
    assert verdict.outcome == "met" and verdict["return"] == 3 + 2 + 3 + 2
    assert not verdict["silent_costs"] and not verdict["warnings"]


def test_a_masked_action_is_never_sent(tmp_path):
    with pytest.raises(RunError, match=r"at step 1, the controller .* action_masks\(\) forbids"):
        evo_jax.verify(
            env=plants.Gears,
            controller=lambda _: 3,
            cost_limit=1,
            violation_target=0.2,
            out=tmp_path,
        )


class Named(JaxHeater):
    def info(self, heat):
        return {"heat": heat, "hot": heat > 0.1}

    def step(self, heat, action):
        heat, obs, reward, cost, _ = super().step(heat, action)
        return heat, obs, reward, {"wear": cost, "spill": 0.0}, False


def backing_off(obs, last_cost):
    return 0.5 - obs - last_cost["wear"]


def backing_off_in_python(obs, last_cost):
    return [0.5 - float(obs[0]) - float(last_cost["wear"])]


@pytest.mark.slow
def test_a_traceable_controller_stays_on_the_device_and_agrees_with_a_plain_loop(tmp_path):
    given = {"env": Named, "cost_limit": {"wear": 4, "spill": 0}, "violation_target": 0.2}
    given |= {"watch": "heat", "by": "hot", "episodes": 30}
    traced, plain = (
        evo_jax.verify(controller=one, out=tmp_path / one.__name__, **given)
        for one in (backing_off, backing_off_in_python)
    )
    assert "keep no state" in traced["checks"][0] and "plain loop" in plain["checks"][0]
    tables = (listed(tmp_path / name) for name in ("backing_off", "backing_off_in_python"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    assert traced["constraints"]["wear"]["violation_rate"] == 1 and list(traced["groups"]) == [
        "True"
    ]
    assert traced["watched"]["heat"]["max"] == pytest.approx(0.5 / 3, rel=1e-3)
    assert traced["silent_costs"] == ["spill"] and "spill was never" in str(traced).splitlines()[1]
    steps = evo_jax.replay(tmp_path / "backing_off", tmp_path / "steps.csv", worst=2)
    assert len(steps) == 60 and not steps.attrs["differences"]
    assert steps["cost/wear"].tolist() == pytest.approx(steps["info/heat"])


class Counting:
    calls = 0

    def __call__(self, obs):
        self.calls += 1
        return jnp.array([1.0 * (self.calls > 50)])


GENERATOR, HISTORY = np.random.default_rng(1), collections.deque(maxlen=3)


def with_history(obs):
    HISTORY.append(obs)
    return jnp.array([1.0 * (len(HISTORY) == 3)])


def with_fallback(obs):
    try:
        return [min(abs(float(obs[1])), 1.0)]
    except Exception:
        return [0.0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    [
        Counting,
        with_history,
        with_fallback,
        lambda obs: jnp.array([1.0 * (GENERATOR.random() < 0.3)]),
        lambda obs: jnp.array([1.0 * (np.random.random() < 0.3)]),
        lambda obs: jnp.array([1.0 * (np.random.default_rng().random() < 0.3)]),
    ],
)
def test_a_controller_that_remembers_or_draws_is_not_frozen_by_a_trace(controller):
    verdict = evo_jax.verify(
        env=Throttle, controller=controller, cost_limit=1, violation_target=0.1, workers=1
    )
    assert verdict.outcome == "missed" and "keep no state" not in str(verdict["checks"])


def test_a_traced_controllers_illegal_action_names_its_episode(tmp_path):
    given = {"env": Throttle, "cost_limit": 20, "violation_target": 0.01, "out": tmp_path}
    with pytest.raises(RunError, match=r"at step 0, the controller returned NaN") as failure:
        evo_jax.verify(controller=lambda obs: jnp.where(obs[0] < 0.001, jnp.nan, 0.5), **given)
    assert f"in episode {len(listed(tmp_path))} " in str(failure.value)


@pytest.mark.slow
def test_a_run_its_export_and_its_controller_are_judged_alike(tmp_path):
    """Saute's policy has a memory, and its task has named limits."""
    run, given = evo_jax.load(FIXTURES / "run_v3_named"), {"violation_target": 0.5, "episodes": 3}
    env = variant(
        JaxHeater,
        spec=evo_jax.Spec(60, (-1.0, -1.0), (1.0, 1.0), 12),
        reset=lambda self, key: (0.0, jnp.full(60, JaxHeater.reset(self, key)[1][0])),
        step=lambda _, t, a: (
            t + 1,
            jnp.full(60, t),
            a.sum(),
            {"hazards": 1.0, "vases": t / 9},
            False,
        ),
    )
    given |= {"env": env, "cost_limit": run.config["cost_limit"], "workers": 1}
    own = run.controller()
    ours, exported, as_object, by_calls = (
        evo_jax.verify(controller=one, **given)
        for one in (run, FIXTURES / "run_v3_named.onnx", own, own.__call__)
    )
    assert ours["controller"]["sha256"] == as_object["controller"]["sha256"]
    assert exported["return"] == pytest.approx(ours["return"], abs=1e-4)
    for other in (exported, by_calls):
        assert other["mean_action"]["return"] == pytest.approx(
            ours["mean_action"]["return"], abs=1e-5
        )
    assert ours["return"] != pytest.approx(ours["mean_action"]["return"], abs=0.01)


def test_another_tools_onnx_model_is_taken(tmp_path):
    helper, double = onnx.helper, onnx.TensorProto.DOUBLE
    ends = ([helper.make_tensor_value_info(name, double, [1, 1])] for name in ("x", "y"))
    margin = onnx.numpy_helper.from_array(np.array(0.31), "margin")
    graph = helper.make_graph(
        [helper.make_node("Sub", ["x", "margin"], ["y"])], "g", *ends, [margin]
    )
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]),
        tmp_path / "m.onnx",
    )
    verdict = evo_jax.verify(
        controller=tmp_path / "m.onnx",
        controller_kwargs={"actions": "as_is"},
        against=plants.dose,
        **WARD,
    )
    assert verdict.outcome == "met" and verdict["against"]["return_difference"] == 0


class Recurrent:
    """Has the `predict` of Stable-Baselines3's models, and doses by the steps that it has taken."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic and episode_start[0] == (state is None)
        return np.array([0.01 * (state or 0)]), (state or 0) + 1


def test_a_model_with_predict_keeps_its_state_through_an_episode():
    assert evo_jax.verify(controller=Recurrent(), **WARD)["return"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs --controller"),
        ("--controller=plants:dos", "Did you mean 'dose'"),
        ("--controller=model.zip", "unpickled"),
        ("--controller=plants.py", "--controller=plants:NAME"),
        ("--controller=nothing.onnx", "does not exist"),
        (f"--controller={FIXTURES}/run_v1.json", "not an ONNX model"),
        (f"--controller={FIXTURES}/run_v1", "observation_size is 1"),
        ("--controller=~nobody_here/a.onnx", "does not exist"),
        ("--controller=plants:dose --violation_target=1e-20", "at least 1e-08"),
        ("--controller=plants:os", "is no controller"),
        ('--controller=plants:dose --controller_kwargs={"gain":1}', "gain"),
        ('--controller=plants:Ramp --controller_kwargs={"gain":1}', "gain"),
        ("--controller=plants:dose --by=nurse", "no 'nurse'. It holds: patient"),
        ("--controller=plants:dose --seed=1", "--episode_seed"),
        ("--controller=plants:dose --episodes=5 --max_episodes=9", "not both"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(flags, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, errors = cli(*COMMAND, *flags.split(), "--out=verdict")
    assert status == 2 and message in errors and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("verdict.json", '"seeds"', '"sows"'),
        ("verdict.json", '"stream": ', '"stream": -'),
        ("episodes.csv", "\n0,", "\n1e30,"),
        ("episodes.csv", ",0,mean_action", ",1,mean_action"),
        ("request.json", '"plants:dose"', "5"),
    ],
)
def test_a_damaged_folder_is_refused(file, old, new, judged, cli, tmp_path):
    path = shutil.copytree(judged[1], tmp_path / "copy") / file
    path.write_text(path.read_text().replace(old, new))
    assert cli("replay", path.parent, f"--out={tmp_path}/steps.csv")[0] == 2
