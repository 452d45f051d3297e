"""Opens an environment for whole episodes, and says what a verdict on it is about."""

import contextlib
import importlib.metadata
import shlex
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from evo_jax.commands.controllers import with_controller
from evo_jax.config.job import Job
from evo_jax.config.values import spelt
from evo_jax.envs.opening import open_source
from evo_jax.envs.source import Source, check_offset
from evo_jax.envs.tasks.catalog import is_approximate
from evo_jax.episodes.arena import Arena
from evo_jax.runs.folder import check_spec
from evo_jax.runs.stored import StoredRun
from evo_jax.training.devices import use_every_core
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Claim


def arena_in(
    source: Source, job: Job, by: str | None = None
) -> contextlib.AbstractContextManager[Arena]:
    """An arena on `source` with the settings of `job`, whose workers end with the context."""
    return contextlib.closing(
        Arena(source, job.workers, job.worker_timeout, job.watch or (), by, job.ray)
    )


@contextlib.contextmanager
def opened(job: Job, own_env: Any, by: str | None = None, **options: Any) -> Iterator[Arena]:
    """An arena on the environment of `job`. The `options` are those of `open_source`."""
    use_every_core()
    keys = (by,) if by else ()
    with (
        open_source(job, 1, own_env, to_train=False, info_keys=keys, **options) as source,
        arena_in(source, job, by) as arena,
    ):
        yield arena


@contextlib.contextmanager
def reopened(
    run: StoredRun, job: Job, own_env: Any = None, to_render: bool = False
) -> Iterator[Arena]:
    """An arena for the run's policies: perhaps on another back end, or a changed plant."""
    with opened(job, own_env, to_render=to_render, guide=partial(with_controller, job)) as arena:
        check_spec(run.folder, arena.source.spec, same_length=job.env_kwargs == run.job.env_kwargs)
        check_offset(run.spec.observation_offset, arena.source)
        yield arena


def command_line(*words: Any, **flags: Any) -> str:
    """An `evo-jax` command that a shell reads back as these `words` and `flags`, less any None."""

    def text(name: str, value: Any) -> str:
        if name == "cost_limit" and isinstance(value, Mapping):
            value = ",".join(f"{key}={limit!r}" for key, limit in value.items())
        if name == "knobs":
            value = ",".join(f"{key}={low!r}:{high!r}" for key, (low, high) in value.items())
        return f"--{name}={shlex.quote(spelt(value))}"

    given = (text(name, value) for name, value in flags.items() if value is not None)
    return " ".join(["evo-jax", *(shlex.quote(str(word)) for word in words), *given])


def claim_on(
    source: Source, job: Job, plan: Plan, controller: dict[str, Any], command: str
) -> Claim:
    """The claim that `controller` keeps to the limit and the target of `job`, on `source`."""
    version = importlib.metadata.version("evo-jax")
    environment = {
        "name": job.env,
        "arguments": job.env_kwargs or {},
        "backend": source.backend,
        "package": source.package or f"evo-jax {version}",
        "evo_jax": version,
    }
    return Claim(
        plan,
        job.cost_limit,
        environment,
        controller,
        command,
        is_approximate(job.env, source.backend),
    )
