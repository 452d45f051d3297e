"""Verdicts on a real Ray cluster of two nodes, which the tests start on this machine."""

import json
import socket
import subprocess

import psutil
import pytest
from toys import wait_for

import evo_jax
from evo_jax import InputError
from evo_jax.episodes import ray_cluster
from evo_jax.episodes.journal import Journal

PLANT = """
import os, pathlib, time
import gymnasium as gym, numpy as np

class Slow(gym.Env):
    # Its violations finish last. It notes its process, so that a test can kill that.
    observation_space = action_space = gym.spaces.Box(-9.0, 9.0, (1,))

    def __init__(self, notes, seconds):
        self.notes, self.seconds = pathlib.Path(notes), seconds

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.notes / str(os.getpid())).touch()
        return np.float32(self.np_random.normal(size=1)), {}

    def step(self, action):
        cost = float(self.np_random.random() < 0.1)
        time.sleep(self.seconds * (1 + 9 * cost) * (not (self.notes / "hurry").exists()))
        return np.float32(action), float(action[0]), False, True, {"cost": cost}

def follow(obs):
    return obs
"""


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_health_check_period_ms", "300")
    monkeypatch.setenv("RAY_health_check_initial_delay_ms", "300")
    from ray.cluster_utils import Cluster

    small = {"num_cpus": 1, "object_store_memory": 80 * 2**20}
    cluster = Cluster(initialize_head=True, head_node_args=small | {"include_dashboard": False})
    cluster.second = cluster.add_node(**small)
    yield cluster
    cluster.shutdown()


@pytest.mark.slow
def test_a_lost_worker_node_and_command_change_nothing(cluster, launch, tmp_path, monkeypatch):
    for name in ("code", "notes"):
        (tmp_path / name).mkdir()
    (module := tmp_path / "code" / "travelling.py").write_text(PLANT)
    out, notes = tmp_path / "on_ray", tmp_path / "notes"
    given = "verify", "--env=travelling:Slow", "--controller=travelling:follow", "--cost_limit=0"
    given += "--violation_target=0.1", "--max_episodes=1000", "--json"
    given += (f"--env_kwargs={json.dumps({'notes': str(notes), 'seconds': 0.15})}",)
    options = {"cwd": module.parent, "stdout": subprocess.PIPE}

    def finished():
        return sum(path.stat().st_size for path in out.glob("played/*.npy"))

    def players():
        noted = {int(path.name) for path in notes.iterdir()}
        living = (one for one in psutil.process_iter(["cmdline"]) if one.pid in noted)
        return [one.pid for one in living if "episodes.worker" in str(one.info["cmdline"])]

    def goes_on():
        before = finished()
        wait_for(lambda: command.poll() is not None or finished() > before + 3000)
        assert command.poll() is None, command.stderr.read()

    command = launch(*given, f"--ray={cluster.address}", f"--out={out}", **options)
    wait_for(lambda: command.poll() is not None or len(players()) == 2)
    module.rename(hidden := module.with_suffix(".hidden"))  # From now on only the sent copy exists.
    first = set(players())
    psutil.Process(min(first)).parent().kill()  # Ray's own worker, whose place is then made anew.
    wait_for(lambda: command.poll() is not None or set(players()) - first)
    hidden.rename(module)
    psutil.Process(players()[0]).kill()  # The simulator's process.
    goes_on()
    cluster.remove_node(cluster.second, allow_graceful=False)
    goes_on()
    command.kill()
    command.wait()
    (notes / "hurry").touch()
    kept = sum(map(len, Journal(out / "played").read(next(out.glob("played/*")).stem)))

    again = launch(
        "verify", "--resume", "--json", f"--ray={cluster.address}", f"--out={out}", **options
    )
    alone = launch(*given, "--workers=1", f"--out={tmp_path}/alone", **options)
    theirs, ours = (json.loads(one.communicate()[0]) for one in (again, alone))
    assert theirs == ours and 0 < kept < ours["episodes"]
    assert (out / "episodes.csv").read_bytes() == (tmp_path / "alone/episodes.csv").read_bytes()

    monkeypatch.setattr(ray_cluster, "versions", lambda: {"numpy": "0.1"})
    asked = {"env": "controlled:HostValve", "controller": "controlled:steady", "cost_limit": 0}
    with pytest.raises(InputError, match="for numpy, and this machine has 0.1"):
        evo_jax.verify(ray=cluster.address, violation_target=0.1, **asked)


def test_a_cluster_that_does_not_answer_is_refused(cli, tmp_path):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))  # It is ours, and does not listen.
        given = "--env=controlled:HostValve", "--cost_limit=0", "--violation_target=0.1"
        given += f"--ray=127.0.0.1:{own.getsockname()[1]}", f"--out={tmp_path}/out"
        for command in (["verify", "--controller=controlled:steady"], ["train"]):
            status, _, errors = cli(*command, *given)
            assert status == 2 and "no Ray cluster answers" in errors
    assert not (tmp_path / "out").exists()
