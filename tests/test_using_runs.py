"""Films, starting from a trained run, and Weights & Biases."""

import sys
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from faulty import Tolled
from PIL import Image
from toys import TINY, Throttle

import evo_jax
from evo_jax import InputError

FIXTURE = Path(__file__).parent / "fixtures" / "run_v1"
QUICK = TINY | {"algo": "ppo", "total_steps": 800}


def red(frame):
    pixels = np.asarray(frame.convert("RGB"), int)
    return np.sum((pixels[..., 0] > 180) & (pixels[..., 1] < 80))


def test_the_worst_episodes_are_filmed_with_their_costly_steps_marked(cli, tmp_path):
    run = evo_jax.load(FIXTURE)
    every, worst = run.render(episodes=3), run.render(tmp_path / "a.gif", episodes=3, worst=1)
    assert worst.costs == [max(every.costs)] and "data:image/gif" in worst._repr_html_()
    assert cli("render", FIXTURE, "--worst=1", "--episodes=40", f"--out={tmp_path}/b.gif")[0] == 0
    with Image.open(tmp_path / "b.gif") as film:
        assert red(film) == 0
        film.seek(film.n_frames - 1)
        assert red(film) > 500
    assert "must be a file that ends" in cli("render", FIXTURE, "--out=film.avi")[2]
    assert (
        "at most --episodes"
        in cli("render", FIXTURE, "--worst=3", "--episodes=2", "--out=a.gif")[2]
    )


def test_a_users_environment_is_filmed_by_its_own_render(tmp_path):
    film = evo_jax.train(env=Tolled, out=tmp_path, **QUICK).render(
        tmp_path / "a.mp4", worst=2, episodes=5
    )
    assert [frame.getpixel((9, 9))[0] for frame in film.frames] == [*range(0, 120, 10)] * 2
    assert film.costs[0] > film.costs[1]
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")[0] == 24
    with pytest.raises(InputError, match="render_mode='rgb_array'"):
        evo_jax.load(tmp_path, env=Tolled()).render()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    settings = TINY | {"algo": "cpo", "env": "toys:Throttle", "seeds": (3, 4), "gamma": 0.9}
    return evo_jax.train(out=tmp_path_factory.mktemp("source"), total_steps=2e4, **settings)


@pytest.mark.parametrize(
    "changes", [{"cost_limit": 9}, {"algo": "evo", "violation_target": 0.1, **TINY}]
)
def test_a_run_starts_where_its_source_ended_and_leaves_it_alone(source, changes, tmp_path):
    def files():
        return {path: path.read_bytes() for path in source.path.rglob("*") if path.is_file()}

    before, scored = files(), source.evaluate(episodes=100, seed=4)
    run = evo_jax.train(init_from=source.path, out=tmp_path, seeds=4, total_steps=800, **changes)
    assert scored["return"] < 11  # An untrained policy earns 13.
    assert run.metrics["return"][0] == pytest.approx(scored["return"], rel=0.1)
    assert run.config["init_from"] == str(source.path) and run.config["hidden_sizes"] == [8]
    assert run.config["gamma"] == (0.995 if "algo" in changes else 0.9)
    assert files() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"env": "toys:Lottery"}, "same sizes"),
        ({"activation": "relu"}, "conflicts"),
        ({"algo": "saute"}, "another kind of policy"),
    ],
)
def test_a_source_that_does_not_fit_is_refused(source, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(init_from=source.path, out=tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


def logged_steps(file):
    from wandb.proto.wandb_internal_pb2 import Record

    data, steps = file.read_bytes()[7:], []
    while data:  # Each record has a header of 7 bytes. These all fit in the file's first block.
        size = int.from_bytes(data[4:6], "little")
        record, data = Record.FromString(data[7 : 7 + size]), data[7 + size :]
        steps += [record.history.step.num] * record.HasField("history")
    return steps


def test_each_seed_has_a_tracked_run_that_resuming_continues(cli, launch, tmp_path, monkeypatch):
    for name, value in (("MODE", "offline"), ("ERROR_REPORTING", "false"), ("CACHE_DIR", tmp_path)):
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    out = tmp_path / "run"
    evo_jax.train(env="toys:Throttle", out=out, wandb_project="trial", seeds=(0, 1), **QUICK)
    evo_jax.train(out=out, resume=True, total_steps=1200)
    sys.modules["wandb"].teardown()
    files = sorted(out.glob("wandb/offline-*/*.wandb"))
    assert len(files) == 4 and len({file.name for file in files}) == 2
    assert sorted(map(logged_steps, files)) == [[400, 800], [400, 800], [1200], [1200]]


def test_a_tracker_that_fails_never_stops_training(tmp_path, monkeypatch):
    monkeypatch.setattr("wandb.init", lambda **_: 1 / 0)
    run = evo_jax.train(env=Throttle, out=tmp_path, wandb_project="trial", **QUICK)
    assert len(run.metrics) == 2
