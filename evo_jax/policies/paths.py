"""Where a navigation policy goes, step by step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from evo_jax.envs.tasks.navigation import Layout
from evo_jax.policies.evaluation import reopened
from evo_jax.runs.stored import StoredRun
from evo_jax.training.sampling import programs

_STREAM = 2


class Path(NamedTuple):
    """One episode."""

    positions: np.ndarray  # [steps, 2]
    costly: np.ndarray  # [steps]
    goals: np.ndarray  # [goals, 2]
    layout: Layout  # At the start.
    episode_return: float
    episode_cost: float


def _scenes(simulator: Any, env_state: Any, count: int) -> list[tuple[np.ndarray, Layout]]:
    if simulator is not None:
        return [simulator.scene(index) for index in range(count)]
    body, layout, _ = jax.device_get(env_state.inner)
    return [
        (np.array([body.x[0, i], body.y[0, i]]), Layout._make(field[0, i] for field in layout))
        for i in range(count)
    ]


def trace_paths(run: StoredRun, count: int) -> tuple[str, list[Path]]:
    """Fresh episodes of the first seed's policy on the task's fastest back end, and its name."""
    job = dataclasses.replace(run.job, backend="auto")
    policy = jax.tree.map(lambda x: jax.numpy.asarray(x[:1]), run.policies)
    scenes, totals, (begin, proceed) = [], [], programs()
    with reopened(run, job) as source, source.batched(count) as env:
        carry = begin(env, count, policy, np.array(job.seeds[:1], np.int32), _STREAM)
        for _ in range(source.spec.max_episode_steps):
            scenes.append(_scenes(source.simulator, carry[0].env_state, count))
            carry, episodes = proceed(env, 1, policy, carry, 1.0)
            totals.append(np.array(jax.device_get(episodes))[:, 0, 0])
            env.check()

    paths = []
    for index, (finished, returns, costs, *_) in enumerate(np.transpose(totals)):
        last = int(np.argmax(finished))
        positions, layouts = zip(*(scene[index] for scene in scenes[: last + 1]), strict=True)
        costly = np.diff(costs[:last], prepend=[0, 0]) > 0
        goals = np.unique([layout.goal for layout in layouts], axis=0)
        paths.append(
            Path(np.array(positions), costly, goals, layouts[0], returns[last], costs[last])
        )
    return source.backend, paths
