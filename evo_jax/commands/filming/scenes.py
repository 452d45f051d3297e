"""Cameras for videos: how each kind of task records its state and draws a frame from it."""

import contextlib
import dataclasses
import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from evo_jax.commands.filming.floor import disc, place, shapes
from evo_jax.envs.source import Source
from evo_jax.errors import InputError, RunError, blamed
from evo_jax.jobs.job import Job
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.catalog import TASKS, is_navigation, rendering_backend

SIZE = 360
COSTLY = "#d62728"
_SUPERSAMPLING = 2  # Frames are drawn this many times larger and then shrunk, for smooth edges.
_TRAIL_STEPS = 250

Draw = Callable[[list[Any], np.ndarray, int], Image.Image]


class Camera(NamedTuple):
    """How to record a task's episodes and draw their frames.

    Attributes:
        snapshot: Takes a JAX environment's state, a simulator of ours, or the user's live copy.
            Returns a record of the scene.
        draw: Takes an episode's snapshots, a mask [steps] of the steps that had a cost, and the
            index of a snapshot. Returns the frame for that snapshot.
    """

    snapshot: Callable[[Any], Any]
    draw: Draw


def _top_down_drawer(task: str) -> Draw:
    """Return a function that draws a navigation task from above, with costly steps in red."""

    def draw(snapshots: list[Any], costly: np.ndarray, step: int) -> Image.Image:
        position, layout = place(snapshots[step])
        first = (shape.outline for shape in shapes(task, place(snapshots[0])[1]) if shape.filled)
        places = np.vstack([*first, *(place(one)[0] for one in snapshots[::25])])
        scale = _SUPERSAMPLING * SIZE / 2 / max(1.9, np.abs(places).max() + 0.15)
        image = Image.new("RGB", (_SUPERSAMPLING * SIZE,) * 2, "white")
        pen = ImageDraw.Draw(image)

        def pixels(points: Any) -> list[float]:
            return (image.width / 2 + scale * np.multiply(points, (1, -1))).ravel().tolist()

        for shape in shapes(task, layout):
            if shape.filled:
                pen.polygon(pixels(shape.outline), shape.colour)
            else:
                pen.line(pixels(shape.outline), shape.colour, 4)
        trail = [place(one)[0] for one in snapshots[max(step - _TRAIL_STEPS, 0) : step + 1]]
        pen.line(pixels(trail), "#777777", 3)
        for earlier in np.flatnonzero(costly[:step]):
            pen.polygon(pixels(disc(place(snapshots[earlier + 1])[0], 0.025)), COSTLY)
        pen.polygon(pixels(disc(position, 0.1)), COSTLY if step and costly[step - 1] else "#222222")
        return image.reduce(_SUPERSAMPLING)

    return draw


def _resized(frame: Any) -> Image.Image:
    """Convert a rendered `frame` [height, width, channels] to an image `SIZE` pixels wide."""
    if np.ndim(frame) != 3:
        raise InputError(
            "the environment's render gave no picture. Make it with render_mode='rgb_array', or "
            "give its factory a render_mode argument."
        )
    frame = np.asarray(frame)[..., :3]
    image = Image.fromarray(
        np.uint8(255 * frame if frame.dtype.kind == "f" and frame.max() <= 1 else frame)
    )
    return image.resize((SIZE, max(2 * round(SIZE * image.height / image.width / 2), 2)))


def _itself(state: Any) -> Any:
    return state


def _rendered(copy: Any) -> bytes:
    """What a Gymnasium environment shows, as PNG. No picture gives no bytes."""
    if np.ndim(frame := copy.env.render()) != 3:
        return b""
    _resized(frame).save(packed := io.BytesIO(), "PNG", compress_level=1)
    return packed.getvalue()


def _decoded(png: bytes) -> Image.Image:
    return Image.open(io.BytesIO(png)) if png else _resized(None)


def _user_camera(source: Source) -> Camera:
    """Return a camera that calls the `render` method of the user's own environment."""
    if source.copies:
        raise InputError(
            "a vector environment cannot be filmed. `replay` shows an episode's steps."
        )
    pure: Any = source.pure

    def draw(snapshots: list[Any], costly: np.ndarray, step: int) -> Image.Image:
        if pure is None:
            return _decoded(snapshots[step])
        with blamed("the environment's render(state), which must return an RGB array,"):
            return _resized(pure.env.render(pure.restored(snapshots[step])))

    return Camera(_rendered if pure is None else _itself, draw)


@contextlib.contextmanager
def _mujoco_camera(simulator: Any) -> Iterator[Camera]:
    """Yield a camera that renders a velocity task with MuJoCo, then close its renderer."""
    import mujoco

    model, data = simulator.model, mujoco.MjData(simulator.model)
    try:
        renderer = mujoco.Renderer(model, SIZE, SIZE)
    except Exception as error:
        raise RunError(
            f"MuJoCo cannot render here ({error}). Without a display, set MUJOCO_GL=egl on a "
            "machine with a GPU, or install OSMesa (libosmesa6 on Debian) and set MUJOCO_GL=osmesa."
        ) from None

    def draw(snapshots: list[Any], costly: np.ndarray, step: int) -> Image.Image:
        data.qpos[:] = snapshots[step]
        mujoco.mj_forward(model, data)
        renderer.update_scene(data, camera="track")
        return _resized(renderer.render())

    with contextlib.closing(renderer):
        yield Camera(lambda simulator: simulator.batch.qpos[0].copy(), draw)


def rendering_job(run: StoredRun) -> Job:
    """Return the run's job, with its back end replaced by the one to record videos on."""
    return dataclasses.replace(run.job, backend=rendering_backend(run.job.env, run.backend))


def camera(task: str, source: Source) -> contextlib.AbstractContextManager[Camera]:
    """Return a context manager that gives the `Camera` for the task id `task`, run by `source`.

    Navigation tasks are drawn from above, velocity tasks are rendered by MuJoCo, and a user's
    environment renders itself. A velocity task on any other back end raises `InputError`.
    """
    simulator: Any = source.simulator
    if is_navigation(task):
        snapshot = _itself if simulator is None else lambda simulator: simulator.scene(0)
        return contextlib.nullcontext(Camera(snapshot, _top_down_drawer(task)))
    if task not in TASKS:
        return contextlib.nullcontext(_user_camera(source))
    if source.backend != "mujoco":
        raise InputError(
            f"{task} runs only in the real package, and cannot be rendered. Use its -v1."
        )
    return _mujoco_camera(simulator)
