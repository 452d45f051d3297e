"""Chooses a back end for a task, and opens it or the user's own environment."""

import contextlib
import dataclasses
import functools
import importlib.util
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import jax

from evo_jax.envs.backends.jax.env import PlanarEnv
from evo_jax.envs.source import NO_VARIETY, Findings, Source
from evo_jax.envs.tasks.catalog import BRIDGE, TASKS, symmetry
from evo_jax.envs.tasks.navigation import NAVIGATION_TASKS
from evo_jax.envs.tasks.velocity import VELOCITY_TASKS
from evo_jax.envs.user.generators import global_generators_kept
from evo_jax.errors import InputError, require

# With fewer environments than this, MJX on a GPU is not expected to beat the C engine.
_BRAX_FROM_ENVS = 1024


class Request(Protocol):
    """The settings of a `Job` that choose an environment."""

    @property
    def env(self) -> str: ...
    @property
    def backend(self) -> str: ...
    @property
    def bridge_python(self) -> str | None: ...
    @property
    def worker_timeout(self) -> float: ...
    @property
    def workers(self) -> int | None: ...
    @property
    def env_kwargs(self) -> dict[str, Any] | None: ...
    @property
    def limits(self) -> Mapping[str, float] | None: ...


def choose_backend(task: str, environments: int, platform: str) -> str:
    """The fastest faithful back end for this many environments on this kind of device."""
    wide = platform != "cpu" and environments >= _BRAX_FROM_ENVS
    if wide and "brax" in TASKS[task] and importlib.util.find_spec("brax"):
        return "brax"
    lacks_engine = TASKS[task][0] == "mujoco" and not importlib.util.find_spec("mujoco")
    return BRIDGE if lacks_engine and task in NAVIGATION_TASKS else TASKS[task][0]


def _built_in(job: Request, backend: str) -> Source:
    pure: Any = None
    simulator: Any = None
    names = tuple(sorted(job.limits or ()))
    if job.env in NAVIGATION_TASKS:
        task = dataclasses.replace(NAVIGATION_TASKS[job.env], cost_names=names)
    if backend == "jax":
        pure = PlanarEnv(task, wide=jax.default_backend() != "cpu")
    elif backend == BRIDGE:
        from evo_jax.envs.backends.safety_gymnasium.simulator import BridgeSimulator

        workers = job.workers or 0
        simulator = BridgeSimulator(job.env, job.bridge_python, job.worker_timeout, workers, names)
    elif backend == "brax":
        require("gymnasium", backend)
        module = require("evo_jax.envs.backends.brax.velocity", backend)
        pure = module.BraxVelocityEnv(VELOCITY_TASKS[job.env])
    elif job.env in NAVIGATION_TASKS:
        require("gymnasium", backend)
        module = require("evo_jax.envs.backends.mujoco.navigation", backend)
        simulator = module.NavigationSimulator(task)
    else:
        require("gymnasium", backend)
        module = require("evo_jax.envs.backends.mujoco.velocity", backend)
        simulator = module.VelocitySimulator(VELOCITY_TASKS[job.env])
    spec = dataclasses.replace((pure or simulator).spec, symmetry=symmetry(job.env))
    return Source(backend, spec, pure, simulator)


def _users(job: Request, own_env: Any, environments: int, steps: int, to_render: bool) -> Source:
    from evo_jax.envs.user.loading import load
    from evo_jax.envs.user.on_device import UserEnv, ignores_its_key
    from evo_jax.envs.user.workers import in_workers

    if own_env is None and job.env.startswith("<"):
        raise InputError(
            f"this run trained on the Python object {job.env}, which cannot be found again. "
            "Pass it as env= in Python, or as --env=module:factory."
        )
    kind, env = load(job.env if own_env is None else own_env, job.env_kwargs, to_render)
    if isinstance(env, UserEnv):

        def findings() -> Findings:
            return Findings(suspicions=(NO_VARIETY,) if ignores_its_key(env) else ())

        return Source(kind, env.spec, pure=env, findings=findings)
    workers = 1 if to_render else job.workers
    return Source(
        kind,
        env.spec,
        simulator=in_workers(env, workers, environments, steps, job.worker_timeout),
        cut_at=env.ending.cut_at,
        typical_steps=env.ending.typical,
        findings=functools.cache(env.findings),
        renewing=env.renewing,
    )


def _check_names(found: tuple[str, ...], limits: Mapping[str, float] | None) -> None:
    if sorted(limits or ()) == list(found):
        return
    if not found:
        raise InputError(
            "--cost_limit names its limits, but the environment gives a single cost. Give one "
            "number, or make the environment's cost a dictionary."
        )
    wrong = [f"{name} has no limit" for name in found if name not in (limits or ())]
    wrong += [f"there is no cost called {name}" for name in limits or () if name not in found]
    raise InputError(
        f"the environment's costs are named {', '.join(found)}, and {', and '.join(wrong)}. "
        f"Give --cost_limit={','.join(f'{name}=LIMIT' for name in found)}."
    )


@contextlib.contextmanager
def open_source(
    job: Request, environments: int, own_env: Any = None, steps: int = 0, to_render: bool = False
) -> Iterator[Source]:
    """Open the job's environment, and close it afterwards.

    Args:
        job: says which environment, and on which back end.
        environments: about how many copies will run at once.
        own_env: the user's object, where the job names none that can be imported.
        steps: about how many steps they will take, which decides whether to start workers.
        to_render: whether the environment will be asked for pictures.
    """
    with global_generators_kept(), contextlib.ExitStack() as stack:
        if own_env is not None or job.env not in TASKS:
            source = _users(job, own_env, environments, steps, to_render)
        elif job.backend == "auto":
            source = _built_in(job, choose_backend(job.env, environments, jax.default_backend()))
        else:
            source = _built_in(job, job.backend)
        if source.simulator is not None:
            stack.callback(source.simulator.close)
        _check_names(source.spec.cost_names, job.limits)
        yield dataclasses.replace(source, limits=job.limits)
