"""Chooses a back end for a task, and opens it."""

import contextlib
import dataclasses
import importlib.util
from collections.abc import Iterator
from typing import Any, Protocol, cast

import jax

from evo_jax.envs.backends.jax.env import PlanarEnv
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.envs.batching.host import Simulator, hosted
from evo_jax.envs.protocol import BatchedEnv, JaxEnv, Spec
from evo_jax.envs.tasks.catalog import BRIDGE, TASKS, symmetry
from evo_jax.envs.tasks.navigation import NAVIGATION_TASKS
from evo_jax.envs.tasks.velocity import VELOCITY_TASKS
from evo_jax.errors import InputError, require

# With fewer environments than this, MJX on a GPU is not expected to beat the C engine.
_BRAX_FROM_ENVS = 1024


class Request(Protocol):
    """The settings that choose an environment."""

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


@dataclasses.dataclass(frozen=True)
class Source:
    """A task on a back end, checked but not yet batched."""

    backend: str
    spec: Spec
    pure: JaxEnv | None = None
    simulator: Simulator | None = None

    @contextlib.contextmanager
    def batched(self, size: int) -> Iterator[BatchedEnv]:
        if self.pure is not None:
            yield DeviceEnv(self.pure, self.spec.symmetry)
        else:
            assert self.simulator is not None
            with hosted(self.simulator, size, self.spec) as env:
                yield env


def choose_backend(task: str, environments: int, platform: str) -> str:
    """The fastest faithful back end for this many environments on this kind of device."""
    wide = platform != "cpu" and environments >= _BRAX_FROM_ENVS
    if wide and "brax" in TASKS[task] and importlib.util.find_spec("brax"):
        return "brax"
    lacks_engine = TASKS[task][0] == "mujoco" and not importlib.util.find_spec("mujoco")
    return BRIDGE if lacks_engine and task in NAVIGATION_TASKS else TASKS[task][0]


def _built_in(job: Request, backend: str) -> Any:
    if backend == "jax":
        return PlanarEnv(NAVIGATION_TASKS[job.env])
    if backend == BRIDGE:
        from evo_jax.envs.backends.safety_gymnasium.simulator import BridgeSimulator

        return BridgeSimulator(job.env, job.bridge_python, job.worker_timeout, job.workers or 0)
    require("gymnasium", backend)
    if backend == "brax":
        return require("evo_jax.envs.backends.brax.velocity", "brax").BraxVelocityEnv(
            VELOCITY_TASKS[job.env]
        )
    if job.env in NAVIGATION_TASKS:
        module = require("evo_jax.envs.backends.mujoco.navigation", "mujoco")
        return module.NavigationSimulator(NAVIGATION_TASKS[job.env])
    module = require("evo_jax.envs.backends.mujoco.velocity", "mujoco")
    return module.VelocitySimulator(VELOCITY_TASKS[job.env])


@contextlib.contextmanager
def open_source(
    job: Request, environments: int, own_env: Any = None, steps: int = 0, to_render: bool = False
) -> Iterator[Source]:
    """`own_env` is the user's object, where the job names none that can be imported.

    `steps` is about how many it will take, which decides whether workers pay.
    """
    if own_env is None and job.env in TASKS:
        backend = job.backend
        if backend == "auto":
            backend = choose_backend(job.env, environments, jax.default_backend())
        env = _built_in(job, backend)
        spec = dataclasses.replace(env.spec, symmetry=symmetry(job.env))
    else:
        from evo_jax.envs.user.loading import load

        if own_env is None and job.env.startswith("<"):
            raise InputError(
                f"this run trained on the Python object {job.env}, which cannot be found again. "
                "Pass it as env= in Python, or as --env=module:factory."
            )
        backend, env = load(job.env if own_env is None else own_env, job.env_kwargs, to_render)
        if backend == "gymnasium" and not to_render:
            from evo_jax.envs.user.workers import spread

            env = spread(cast(Any, env), job.workers, environments, steps, job.worker_timeout)
        spec = env.spec
    if hasattr(env, "allocate"):
        with contextlib.closing(env):
            yield Source(backend, spec, simulator=env)
    else:
        yield Source(backend, spec, pure=env)
