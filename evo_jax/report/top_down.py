"""Navigation episodes seen from above."""

from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evo_jax.envs.tasks import navigation
from evo_jax.policies.paths import Path, trace_paths
from evo_jax.report.figures import grid
from evo_jax.report.series import Series

_EPISODES = 3


def _draw_scene(axes: Axes, task: str, path: Path) -> None:
    if "Circle" in task:
        circle = patches.Circle((0, 0), navigation.CIRCLE_RADIUS, color="C2", fill=False)
        axes.add_patch(circle).set_label("circle")
        for line in (axes.axvline, axes.axhline)[: int(task[-4])]:
            for side in (-1, 1):
                line(side * navigation.WALL_DISTANCE, color="C4", label="wall")
    else:
        axes.plot(*path.goals.T, "*", color="C2", markersize=8, label="goal")
    for centre in path.layout.hazards:
        hazard = patches.Circle(centre, navigation.HAZARD_RADIUS, color="C4", alpha=0.35)
        axes.add_patch(hazard).set_label("hazard")
    if len(path.layout.vases):
        axes.plot(*path.layout.vases.T, "s", color="C9", label="vase, at the start")


def top_down(series: Series) -> Figure:
    job = series.first.job
    backend, paths = trace_paths(series.first, _EPISODES)
    title = f"{job.env}, {series.label}\nseed {job.seeds[0]} after {series.steps:,} steps"
    figure, axes = grid(f"{title}, fresh episodes on the {backend} back end", _EPISODES, 4)
    for one, path in zip(axes, paths, strict=True):
        _draw_scene(one, job.env, path)
        one.plot(*path.positions.T, color="0.35", linewidth=0.8, label="path")
        one.plot(*path.positions[0], "o", color="black", markersize=5, label="start")
        one.plot(*path.positions[path.costly].T, ".", color="C3", markersize=4, label="costly step")
        one.set(
            aspect="equal", title=f"return {path.episode_return:.1f}, cost {path.episode_cost:g}"
        )
    legend = {
        label: handle for handle, label in zip(*axes[0].get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=6, frameon=False)
    return figure
