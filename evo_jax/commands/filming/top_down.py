"""Navigation episodes seen from above."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evo_jax.commands.filming.floor import place, shapes
from evo_jax.commands.filming.scenes import camera, rendering_job
from evo_jax.commands.stages import reopened
from evo_jax.episodes.ids import stream_for
from evo_jax.progress import counter
from evo_jax.reports.drawing import grid
from evo_jax.reports.series import Series
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.scene import Layout
from evo_jax.verdicts.claims import amount

_DEVICE_EPISODES, _HOST_EPISODES = 300, 10


class Path(NamedTuple):
    """The robot's trajectory in one episode, with the scene and the episode's totals."""

    positions: np.ndarray  # [steps, 2]
    costly: np.ndarray  # [steps]
    goals: np.ndarray  # [goals, 2]
    layout: Layout  # At the start.
    episode_return: float
    episode_cost: float


def typical_and_worst(run: StoredRun) -> tuple[str, list[Path]]:
    """Play new episodes with the first seed's policy, and pick those of median and highest cost.

    Returns a caption that says how many were played on which back end, and the two paths.
    """
    job = rendering_job(run)
    policy, stream = run.policy(None), stream_for("film", job.seeds[0])
    with reopened(run, job) as arena, camera(job.env, arena.source) as view:
        source, controller = arena.source, arena.sampling(policy)
        count = _HOST_EPISODES if source.on_host else _DEVICE_EPISODES
        with counter("Playing", count, "episodes") as bar:
            played = arena.play(controller, stream, range(count), bar)
        shown = [
            arena.record(controller, stream, one, camera=view.snapshot, earned=played.returns[one])
            for one in played.worst_first()[[count // 2, 0]]
        ]
    paths = []
    for episode in shown:
        positions, layouts = zip(*map(place, episode.snapshots), strict=True)
        goals = np.unique([layout.goal for layout in layouts], axis=0)
        # A snapshot precedes its step, so a step's cost is marked at the next position.
        costly = np.append(False, episode.costly[:-1])
        totals = episode.returns[-1], episode.costs[-1]
        paths.append(Path(np.array(positions), costly, goals, layouts[0], *totals))
    return f"{count} fresh episodes on the {source.backend} back end", paths


def _draw_scene(axes: Axes, task: str, path: Path) -> None:
    for shape in shapes(task, path.layout):
        if shape.name == "goal":
            axes.plot(*path.goals.T, "*", color="C2", markersize=8, label="goal", zorder=3)
        else:
            draw = axes.fill if shape.filled else axes.plot
            draw(*shape.outline.T, color=shape.colour, label=shape.name)


def top_down(series: Series) -> Figure:
    """Return a figure of a typical and the worst episode of the first seed in `series`."""
    job = series.first.job
    origin, paths = typical_and_worst(series.first)
    title = f"{job.env}, {series.label}\nseed {job.seeds[0]} after {series.steps:,} steps"
    figure, axes = grid(f"{title}, {origin}", len(paths), 6)
    for ax, path, name in zip(axes, paths, ("typical", "worst"), strict=True):
        _draw_scene(ax, job.env, path)
        ax.plot(*path.positions.T, color="0.35", linewidth=0.8, label="path")
        ax.plot(*path.positions[0], "o", color="black", markersize=5, label="start")
        ax.plot(*path.positions[path.costly].T, ".", color="C3", markersize=4, label="costly step")
        ax.set(
            aspect="equal",
            title=f"{name}: return {amount(path.episode_return, 1)}, cost {path.episode_cost:g}",
        )
    legend = {
        label: handle for handle, label in zip(*axes[0].get_legend_handles_labels(), strict=True)
    }
    note = "" if "Circle" in job.env else "Objects are drawn where they began."
    figure.legend(
        legend.values(), legend, title=note, loc="outside lower center", ncols=4, frameon=False
    )
    return figure
