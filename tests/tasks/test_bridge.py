"""The worker processes, running the real package."""

import contextlib
import json
import os
import signal
import sys

import numpy as np
import psutil
import pytest
from toys import wait_for

from evo_jax import InputError, RunError
from evo_jax.tasks.backends.safety_gymnasium import interpreter
from evo_jax.tasks.backends.safety_gymnasium.mirrors import uv_settings
from evo_jax.tasks.backends.safety_gymnasium.simulator import BridgeSimulator

pytestmark = pytest.mark.slow

SWIMMER = "SafetySwimmerVelocity-v1"
ENDLESS = ["--algo=saute", f"--env={SWIMMER}", "--backend=safety_gymnasium", "--num_envs=2"]
ENDLESS += ["--steps_per_epoch=200", "--total_steps=1e9", "--hidden_sizes=4"]


@contextlib.contextmanager
def started(task, timeout=30.0):
    with contextlib.closing(BridgeSimulator(task, None, timeout)) as simulator:
        simulator.allocate(3)
        simulator.reset(np.arange(3), np.arange(3))
        yield simulator


def workers(process):
    return [child for child in process.children() if "worker.py" in " ".join(child.cmdline())]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("task", ["SafetyDoggoButton2-v0", "SafetyRacecarPush1-v0"])
def test_other_tasks_work_by_id_and_each_environment_keeps_its_own_seed(task):
    with started(task) as simulator:
        first = simulator.reset(np.array([2, 0, 1]), np.array([7, 7, 8]))
        obs, *scalars = simulator.step(np.ones((3, simulator.spec.action_size)))
        position, _ = simulator.scene(2)
    assert obs.shape == (3, simulator.spec.observation_size) and np.isfinite(scalars).all()
    assert (first[0] == first[1]).all() and (obs[0] == obs[2]).all() and (obs[0] != obs[1]).any()
    assert position.shape == (2,) and not workers(psutil.Process())


@pytest.mark.parametrize(
    ("number", "message"),
    [(signal.SIGKILL, r"died \(Killed"), (signal.SIGSTOP, "did not answer for 2 s")],
)
def test_a_worker_that_dies_or_hangs_is_reported(number, message):
    with pytest.raises(RunError, match=message), started(SWIMMER, timeout=2.0) as simulator:
        workers(psutil.Process())[0].send_signal(number)
        simulator.step(np.zeros((3, 2)))
    assert not workers(psutil.Process())


def test_a_worker_that_raises_is_quoted_and_a_blow_up_is_marked():
    with started(SWIMMER) as simulator:
        reward = simulator.step(np.array([[0, 0], [np.nan, 0], [0, 0]]))[1]
        assert np.isnan(reward).tolist() == [False, True, False]
        with pytest.raises(RunError, match="raised Error: Seed must be greater"):
            simulator.reset(np.array([0]), np.array([-1]))


@pytest.mark.parametrize("victim", ["worker", "parent", "ctrl-c"])
def test_no_process_outlives_a_run(launch, cli, tmp_path, victim):
    process = launch(*ENDLESS, f"--out={tmp_path}", start_new_session=True)
    wait_for(
        lambda: (tmp_path / "metrics.csv").exists() and (tmp_path / "metrics.csv").stat().st_size
    )
    children = workers(psutil.Process(process.pid))
    assert children
    if victim == "worker":
        children[0].kill()
    elif victim == "parent":
        children[0].suspend()
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    wait_for(lambda: all(map(is_gone, children)), 10)
    assert "Traceback" not in errors
    assert process.returncode == {"worker": 1, "parent": -9, "ctrl-c": 130}[victim]
    if victim == "worker":
        assert "error: a Safety Gymnasium worker died" in errors
    if victim == "ctrl-c":
        status, output, _ = cli("eval", tmp_path, "--episodes=2", "--json", "--backend=mujoco")
        assert status == 0 and json.loads(output)["backend"] == "mujoco"


def test_a_chosen_interpreter_is_used_or_refused():
    BridgeSimulator(SWIMMER, interpreter.find_interpreter(None)[0], 30.0).close()
    with pytest.raises(InputError, match="No module named 'safety_gymnasium'"):
        BridgeSimulator(SWIMMER, sys.executable, 30.0)
    with pytest.raises(InputError, match="is not a program"):
        BridgeSimulator(SWIMMER, "no-such-python", 30.0)


def test_without_a_suitable_python_the_fix_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("EVO_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(interpreter, "_PYTHONS", ((3, 98), (3, 99)))
    with pytest.raises(InputError, match=r"python install 3\.\d+.*--bridge_python"):
        interpreter.find_interpreter(None)


def test_pips_mirror_reaches_uv(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("PIP_", "UV_"))]:
        monkeypatch.delenv(name)
    (tmp_path / "pip.conf").write_text(
        "[global]\nindex_url = https://a.example/simple\ntrusted-host =\n a.example\n b.example\n"
        "[install]\nindex-url = https://me:100%@b.example/simple\nno-index = yes\n"
    )
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    monkeypatch.setenv("PIP_FIND_LINKS", f"{tmp_path} {tmp_path}/missing")
    variables, options = uv_settings()
    assert variables["UV_INDEX_URL"] == "https://me:100%@b.example/simple"
    assert variables["UV_INSECURE_HOST"] == "a.example b.example"
    assert variables["UV_FIND_LINKS"] == str(tmp_path) and options == ["--no-index"]
    monkeypatch.setenv("UV_INDEX_URL", "mine")
    assert uv_settings()[0]["UV_INDEX_URL"] == "mine"
