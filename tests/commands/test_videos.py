"""Videos of episodes."""

import imageio_ffmpeg
import numpy as np
import pytest
from faulty import Tolled, variant
from PIL import Image
from toys import FIXTURES, TINY

import evo_jax
from evo_jax import InputError

pytestmark = pytest.mark.slow

FIXTURE = FIXTURES / "run_v1"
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


def test_each_named_cost_has_a_bar_that_is_red_once_it_is_over(tmp_path):
    env = variant(Tolled, cost=lambda _: {"fuel": 1.0, "noise": 0.0})
    run = evo_jax.train(env=env, out=tmp_path, **QUICK | {"cost_limit": {"fuel": 6, "noise": 1}})
    frames = run.render().frames
    first, last = (
        frame.crop((0, frame.height - 40, *frame.size)) for frame in (frames[0], frames[-1])
    )
    assert red(first) == 0 and red(last) > 500
