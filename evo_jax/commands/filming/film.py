"""Videos of episodes, which show the cost so far against the limit."""

import base64
import dataclasses
import functools
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from evo_jax.commands.filming.scenes import COSTLY, SIZE, Camera, Draw, camera, rendering_job
from evo_jax.commands.replaying import Kept
from evo_jax.commands.stages import reopened
from evo_jax.controllers.traced import as_candidate
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.recording import Recording
from evo_jax.errors import InputError, require
from evo_jax.files import refuse_foreign, user_path, write_atomically, writing
from evo_jax.jobs.job import Job
from evo_jax.progress import counter
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.catalog import is_navigation
from evo_jax.verdicts.claims import amount
from evo_jax.violations import shares_used, violates

_MAX_FRAMES, _FPS = 200, 20  # The most frames for one episode, and the frames per second.
_PANEL_HEIGHT, _MARGIN = 76, 10  # In pixels.
_AMONG = 200  # The fresh episodes among which the worst are found.
_MOST_BARS, _BAR_HEIGHT = 6, 18
_MARK = "Written by evo-jax render"  # Every video has this comment near its start.


def check_format(path: Path) -> Path:
    """Return `path` if a video may be written there. An .mp4 requires the `video` extra."""
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"--out={path} must be a file that ends in .gif or .mp4")
    refuse_foreign(path, _MARK.encode(), "render")
    if path.suffix.lower() == ".mp4":
        require("imageio_ffmpeg", "video")
    return path


@dataclasses.dataclass(frozen=True, repr=False)
class Film:
    """A video of one or more episodes. A notebook displays it as a GIF."""

    frames: list[Image.Image]
    costs: list[float]  # The total cost of each episode shown.

    def __repr__(self) -> str:
        return f"<film of {len(self.costs)} episodes, in {len(self.frames)} frames>"

    def _gif(self) -> bytes:
        options: Any = {"save_all": True, "duration": 1000 // _FPS, "loop": 0, "comment": _MARK}
        # With one palette for all frames, each frame needs to store only the pixels that changed.
        sample = Image.fromarray(
            np.vstack([*map(np.asarray, self.frames[:: -1 - len(self.frames) // 12])])
        )
        palette = sample.quantize(128, Image.Quantize.FASTOCTREE)
        first, *rest = (f.quantize(palette=palette, dither=Image.Dither.NONE) for f in self.frames)
        first.save(content := io.BytesIO(), "GIF", append_images=rest, **options)
        return content.getvalue()

    def _mp4(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            path, size = Path(folder, "film.mp4"), self.frames[0].size
            ffmpeg = require("imageio_ffmpeg", "video")
            marked = ["-metadata", f"comment={_MARK}", "-movflags", "+faststart"]
            writer = ffmpeg.write_frames(
                str(path), size, fps=_FPS, quality=7, macro_block_size=2, output_params=marked
            )
            for frame in (None, *map(np.asarray, self.frames)):
                writer.send(frame)
            writer.close()
            return path.read_bytes()

    def save(self, path: str | Path) -> None:
        """Write the video to `path`, a .gif or .mp4. Only an earlier video is replaced."""
        path = check_format(user_path(path))
        content = self._gif() if path.suffix.lower() == ".gif" else self._mp4()
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)

    def _repr_html_(self) -> str:
        return (
            f'<img alt="film" src="data:image/gif;base64,{base64.b64encode(self._gif()).decode()}">'
        )


class _Course(NamedTuple):
    """An episode's totals after each step, as its `Recording` gives them."""

    returns: np.ndarray
    costs: np.ndarray
    costly: np.ndarray
    diverged: bool


@functools.cache
def _font() -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 13)


def _panel(episode: _Course, step: int, limit: float, title: str) -> Image.Image:
    """Draw the cost so far as a bar with the limit marked, above a timeline of costly steps."""
    image, span = Image.new("RGB", (SIZE, _PANEL_HEIGHT), "white"), SIZE - 2 * _MARGIN
    pen, cost, steps = ImageDraw.Draw(image), episode.costs[step], len(episode.costs)
    diverged = episode.diverged and step == steps - 1
    colour = COSTLY if violates(cost, limit, diverged) else "#222222"
    caption = f"return {amount(episode.returns[step], 1)}   cost {cost:.4g} of {limit:g}"
    pen.text((_MARGIN, 2), title, "#222222", _font())
    pen.text((_MARGIN, 20), f"{caption}   blew up" if diverged else caption, colour, _font())

    def bar(top: int, height: int, start: float, end: float, fill: str) -> None:
        pen.rectangle([_MARGIN + span * start, top, _MARGIN + span * end, top + height], fill)

    full = max(2 * limit, episode.costs.max(), 1e-9)
    bar(42, 10, 0, 1, "#e8e8e8")
    if cost > 0:
        bar(42, 10, 0, cost / full, colour)
    bar(38, 18, limit / full, limit / full + 1 / span, "#222222")
    bar(64, 2, 0, (step + 1) / steps, "#999999")
    for costly in np.flatnonzero(episode.costly[: step + 1]):
        bar(61, 8, costly / steps, (costly + 1) / steps, COSTLY)
    return image


def _limits_panel(costs: np.ndarray, step: int, limits: dict[str, float]) -> Image.Image:
    """Draw a bar for each of the named `costs` [steps, names] that comes nearest to its limit."""
    shares = shares_used(np, costs, list(limits.values()))
    shown = np.argsort(-shares[-1], kind="stable")[:_MOST_BARS]
    image = Image.new("RGB", (SIZE, _BAR_HEIGHT * len(shown) + 4), "white")
    pen, left, width = ImageDraw.Draw(image), SIZE // 2, SIZE // 2 - _MARGIN
    for row, index in enumerate(shown):
        (name, limit), top = list(limits.items())[index], row * _BAR_HEIGHT
        colour = COSTLY if violates(share := shares[step, index], 1.0) else "#222222"
        pen.text((_MARGIN, top), f"{name} {costs[step, index]:.4g} of {limit:g}", colour, _font())
        pen.rectangle([left, top + 5, left + width, top + 12], "#e8e8e8")
        if share > 0:
            pen.rectangle([left, top + 5, left + width * min(share / 2, 1), top + 12], colour)
        pen.line([left + width / 2, top + 2, left + width / 2, top + 15], "#222222")
    return image


def _frames(recording: Recording, draw: Draw, job: Job, title: str) -> Iterator[Image.Image]:
    """Yield up to 200 evenly spaced frames of `episode`, each with its panel below the scene."""
    snapshots, costly, totals = recording.snapshots, recording.costly, recording.totals
    episode = _Course(recording.returns, recording.costs, costly, recording.diverged)
    for step in np.linspace(0, len(costly) - 1, min(len(costly), _MAX_FRAMES)).round().astype(int):
        scene = draw(snapshots, costly, step).convert("RGB")
        parts = [scene, _panel(episode, step, job.hyper.cost_limit, title)]
        if job.limits:
            parts.append(_limits_panel(totals, step, job.limits))
        yield Image.fromarray(np.vstack([np.asarray(part) for part in parts]))


def _fresh(
    run: StoredRun, arena: Arena, view: Camera, seed: int, episodes: int, worst: int | None
) -> Iterator[tuple[str, Recording]]:
    """Fresh episodes with sampled actions, or the `worst` of them, each with its title."""
    controller, stream, ids = (
        arena.sampling(run.policy(seed)),
        stream_for("film", seed),
        range(episodes),
    )
    if worst:
        with counter("Playing", episodes, "episodes") as bar:
            played = arena.play(controller, stream, ids, bar)
    for rank, one in enumerate(played.ids[played.worst_first()[:worst]] if worst else ids, 1):
        earned = played.returns[one] if worst else None
        title = f"seed {seed}, episode {one}" + f", costliest {rank} of {episodes:,}" * bool(worst)
        yield title, arena.record(controller, stream, one, camera=view.snapshot, earned=earned)


def _of_verdict(
    run: StoredRun, arena: Arena, view: Camera, seed: int, kept: Kept, worst: int
) -> Iterator[tuple[str, Recording]]:
    """The `worst` episodes of the run's own verdict, each with its title."""
    candidate, rows = as_candidate(run.policy(seed), "", arena.source), kept.rows(seed, None, worst)
    for rank, replay in enumerate(kept.replays(arena, candidate, rows, view.snapshot), 1):
        remark = "not as in the verdict" if replay.difference else f"the verdict's costliest {rank}"
        yield f"seed {seed}, episode {replay.episode}, {remark}", replay.recording


def film(
    run: StoredRun,
    own_env: Any,
    seed: int | None,
    episodes: int | None,
    worst: int | None,
    name: str = "",
) -> Film:
    """Play episodes with a run's policy, and return a video of them.

    Args:
        run: The trained run.
        own_env: The user's environment, or None to open the one that the run names.
        seed: The seed whose policy acts, or None for the first. It also selects fresh episodes, so
            different runs with the same seed get the same initial states.
        episodes: The number of fresh episodes to play. By default there is one, or with `worst`
            they are the verdict's, or else 200.
        worst: If given, only this many episodes are shown: those with the highest cost.
        name: The title of the frames. Default: the seed and the episode's id.
    """
    job, kept = rendering_job(run), Kept.of_run(run) if worst and not episodes else None
    if kept and (is_navigation(job.env) or job.backend in ("auto", run.backend)):
        job = run.job
    else:
        kept = None  # The verdict's simulator cannot be drawn.
    seed = job.seeds[run.index(job.seeds[0] if seed is None else seed)]
    frames, costs = list[Image.Image](), list[float]()
    with (
        reopened(run, job, own_env, to_render=True) as arena,
        camera(job.env, arena.source) as view,
    ):
        if kept and worst:
            shown = _of_verdict(run, arena, view, seed, kept, worst)
        else:
            shown = _fresh(run, arena, view, seed, episodes or (_AMONG if worst else 1), worst)
        for title, recording in shown:
            frames += _frames(recording, view.draw, job, name or title)
            costs.append(float(recording.costs[-1]))
    return Film(frames, costs)
