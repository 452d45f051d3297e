"""Opens an environment for whole episodes, and writes the command that repeats a verdict."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from evo_jax.commands.controllers import with_controller
from evo_jax.envs.source import Source, check_offset
from evo_jax.envs.user.inspection import USUAL_COPIES
from evo_jax.episodes.arena import Arena
from evo_jax.jobs.job import Job
from evo_jax.settings.values import spelt
from evo_jax.storage.folder import check_spec
from evo_jax.storage.stored import StoredRun
from evo_jax.tasks.opening import open_source
from evo_jax.tasks.task import Task
from evo_jax.training.devices import use_every_core

_BATCHES, _MOST_COPIES = 10, 1024  # A fixed test gets so many batches, divided by its target.


def arena_in(
    source: Source, task: Task, by: str | None = None
) -> contextlib.AbstractContextManager[Arena]:
    """An arena on `source` with the settings of `task`, whose workers end with the context."""
    return contextlib.closing(
        Arena(source, task.workers, task.worker_timeout, task.watch or (), by, task.ray)
    )


def to_play(task: Task, own_env: Any, **options: Any) -> contextlib.AbstractContextManager[Source]:
    """The environment of `task`, for whole episodes. The `options` are those of `open_source`."""
    use_every_core()
    return open_source(task, 1, own_env, explores=False, **options)


def copies_for(target: float | None, episodes: int | None) -> int:
    """The copies to ask of a vector environment's factory. A fixed test needs enough batches."""
    if not (target and episodes):
        return USUAL_COPIES
    return min(max(int(episodes * target / _BATCHES), 1), _MOST_COPIES)


@contextlib.contextmanager
def reopened(
    run: StoredRun,
    job: Job,
    own_env: Any = None,
    to_render: bool = False,
    copies: int = USUAL_COPIES,
) -> Iterator[Arena]:
    """An arena for the run's policies: perhaps on another back end, or a changed plant."""
    use: Any = {"info_masks": run.spec.masked, "copies": 1 if job.controller else copies}
    with (
        to_play(job, own_env, to_render=to_render, **use) as source,
        arena_in(with_controller(job, source, run.folder), job) as arena,
    ):
        check_spec(run.folder, arena.source.spec, same_length=job.env_kwargs == run.job.env_kwargs)
        check_offset(run.spec.observation_offset, arena.source)
        yield arena


def command_line(*words: Any, **flags: Any) -> str:
    """An `evo-jax` command that a shell reads back as these `words` and `flags`, less any None."""

    def text(name: str, value: Any) -> str:
        if name == "cost_limit" and isinstance(value, Mapping):
            value = ",".join(f"{key}={limit!r}" for key, limit in value.items())
        if name in ("knobs", "bounds"):
            ranges = {k: ("" if x is None else repr(x) for x in ends) for k, ends in value.items()}
            value = ",".join(f"{key}={':'.join(ends)}" for key, ends in ranges.items())
        return f"--{name}={shlex.quote(spelt(value))}"

    given = (text(name, value) for name, value in flags.items() if value is not None)
    return " ".join(["evo-jax", *(shlex.quote(str(word)) for word in words), *given])
