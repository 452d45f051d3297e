"""Verdicts on a real Ray cluster of two nodes, which the tests start on this machine."""

import json
import socket
import subprocess

import pandas as pd
import psutil
import pytest
from toys import episodes_with, wait_for

import evo_jax
from evo_jax import InputError
from evo_jax.episodes import ray_cluster
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.ray_actor import Place, Setup
from evo_jax.episodes.ray_connection import without_usage_process
from evo_jax.episodes.scheduler import Played
from evo_jax.episodes.table import Episodes

SMALL = {"num_cpus": 1, "object_store_memory": 80 * 2**20}
PLANT = """
import os, pathlib, time
import gymnasium as gym, numpy as np

class Slow(gym.Env):
    # Its violations finish last, and a variable of the environment scales its reward.
    # A copy that plays a second episode notes its process, so that a test can kill that. The new
    # copies with which a place is tried play only one.
    observation_space = action_space = gym.spaces.Box(-9.0, 9.0, (1,))

    def __init__(self, notes, seconds):
        self.notes, self.seconds, self.is_used = pathlib.Path(notes), seconds, False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.is_used:
            (self.notes / str(os.getpid())).touch()
        self.is_used = True
        return np.float32(self.np_random.normal(size=1)), {}

    def step(self, action):
        cost = float(self.np_random.random() < 0.1)
        time.sleep(self.seconds * (1 + 9 * cost) * (not (self.notes / "hurry").exists()))
        reward = float(action[0]) * float(os.environ.get("PLANT_GAIN", 1))
        return np.float32(action), reward, False, True, {"cost": cost}

class Dying(Slow):
    # It can die of an episode.
    def step(self, action):
        self.steps = getattr(self, "steps", 0) + 1
        if self.steps == self.seconds:
            os._exit(1)
        return np.float32(action), 1.0, False, True, {"cost": 0}

def follow(obs):
    return obs
"""


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_health_check_period_ms", "300")
    monkeypatch.setenv("RAY_health_check_initial_delay_ms", "300")
    from ray.cluster_utils import Cluster

    with without_usage_process():
        cluster = Cluster(initialize_head=True, head_node_args=SMALL | {"include_dashboard": False})
    assert "dashboard" not in cluster.head_node.all_processes
    cluster.second = cluster.add_node(**SMALL)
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

    def runs_until(condition):
        wait_for(lambda: command.poll() is not None or condition())
        assert command.poll() is None, command.stderr.read()

    def goes_on():
        before = finished()
        runs_until(lambda: finished() > before + 3000)

    command = launch(*given, f"--ray={cluster.address}", f"--out={out}", **options)
    runs_until(finished)
    for note in notes.iterdir():  # The processes that tried the code on this machine.
        note.unlink()
    runs_until(lambda: len(players()) == 2)
    module.rename(hidden := module.with_suffix(".hidden"))  # From now on only the sent copy exists.
    first = set(players())
    psutil.Process(min(first)).parent().kill()  # Ray's own worker, whose place is then made anew.
    runs_until(lambda: set(players()) - first)
    hidden.rename(module)
    psutil.Process(players()[0]).kill()  # The simulator's process.
    goes_on()
    cluster.remove_node(cluster.second, allow_graceful=False)
    goes_on()
    command.kill()
    command.wait()
    (notes / "hurry").touch()
    kept = sum(map(len, Journal(out / "played").read(next(out.glob("played/*mean_action*")).stem)))

    again = launch(
        "verify", "--resume", "--json", f"--ray={cluster.address}", f"--out={out}", **options
    )
    alone = launch(*given, "--workers=1", f"--out={tmp_path}/alone", **options)
    theirs, ours = (json.loads(one.communicate()[0]) for one in (again, alone))
    assert theirs == ours and 0 < kept < ours["episodes"]
    assert (out / "episodes.csv").read_bytes() == (tmp_path / "alone/episodes.csv").read_bytes()

    dying = json.dumps({"notes": str(notes), "seconds": 20})
    flags = "--env=travelling:Dying", f"--env_kwargs={dying}", f"--ray={cluster.address}"
    crashing = launch(*given[:1], *given[2:-1], *flags, **options)
    assert "the environment crashed" in crashing.communicate()[1] and crashing.returncode

    with monkeypatch.context() as patch:
        patch.setenv("PLANT_GAIN", "2")  # The nodes do not have this.
        differing = launch(*given, f"--ray={cluster.address}", **options)
    assert "come out differently on the Ray cluster" in differing.communicate()[1]

    (notes / "hurry").unlink()
    out = tmp_path / "joined"
    command = launch(*given, f"--ray={cluster.address}", "--workers=2", f"--out={out}", **options)
    runs_until(finished)
    with monkeypatch.context() as patch:
        patch.setenv("PLANT_GAIN", "2")  # Only the node that joins late has this.
        cluster.add_node(**SMALL)
    assert "come out differently on the Ray cluster" in command.communicate()[1]
    played = Episodes.joined(
        Journal(out / "played").read(next(out.glob("played/*mean_action*")).stem)
    )
    returns = pd.read_csv(tmp_path / "alone/episodes.csv")["return"]
    assert played.returns == pytest.approx(returns[: len(played)]) and command.returncode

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


@pytest.mark.slow
def test_a_run_plays_its_choice_and_verdict_on_a_local_cluster(tmp_path, monkeypatch):
    counts, play = [], ray_cluster.Cluster.play

    def counted(*arguments):
        for block in play(*arguments):
            counts.append(len(block))
            yield block

    monkeypatch.setattr(ray_cluster.Cluster, "play", counted)
    settings = {"env": "controlled:HostValve", "cost_limit": 0, "violation_target": 0.2}
    settings |= {"algo": "target_ppo", "total_steps": 2000, "hidden_sizes": [8], "workers": 1}
    run = evo_jax.train(ray="local", out=tmp_path, **settings)
    chosen_on = sum(point["episodes"] for point in run.summary["dial"][0]["points"])
    assert sum(counts) >= chosen_on + run.summary["verdict"]["episodes"]
    assert run._stored.job.ray is None and run._stored.job.workers is None


@pytest.mark.slow
def test_tuning_on_a_cluster_ends_as_on_one_machine(tmp_path):
    settings = {"env": "controlled:HostValve", "cost_limit": 0, "violation_target": 0.2}
    settings |= {"controller": "controlled:steady", "knobs": "opening=0.3:1", "total_steps": 3000}
    theirs = evo_jax.tune(ray="local", workers=1, out=tmp_path / "a", **settings)
    ours = evo_jax.tune(workers=1, out=tmp_path / "b", **settings)
    assert dict(theirs) == dict(ours) and ours["knobs"]["opening"] != 0.6


@pytest.mark.parametrize("command", [["verify", "--controller=controlled:steady"], ["train"]])
def test_a_target_too_rare_to_count_is_refused(command, cli):
    status, _, errors = cli(
        *command, "--env=controlled:HostValve", "--violation_target=1e-17", "--cost_limit=0"
    )
    assert status == 2 and "at least 1e-08" in errors


@pytest.mark.parametrize(
    ("costs", "differs"), [([0], False), ([1, 0], False), ([1, 2], False), ([1, 1], True)]
)
def test_a_place_differs_only_if_it_repeats_its_difference(costs, differs, monkeypatch):
    plays = (Played(episodes_with([cost])) for cost in costs)
    monkeypatch.setattr(Place, "play", lambda *_: next(plays))
    place = Place(Setup(1.0, True, ".", {}))
    assert (place.trial(b"", [], episodes_with([0])).episodes is not None) == differs
    place.close()
