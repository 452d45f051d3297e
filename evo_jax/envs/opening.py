"""Chooses a back end for a task, and opens it or the user's own environment."""

import contextlib
import dataclasses
import functools
import importlib.util
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

import jax

from evo_jax.controllers.corrected import Follower
from evo_jax.envs.adapters import JaxCopy, SimulatorCopy
from evo_jax.envs.backends.jax.env import PlanarEnv, for_episodes
from evo_jax.envs.batching.host import Simulator
from evo_jax.envs.source import Source
from evo_jax.envs.spec import RESET_SEEDS
from evo_jax.envs.tasks.catalog import BRIDGE, TASKS, symmetry
from evo_jax.envs.tasks.navigation import NAVIGATION_TASKS, Navigation
from evo_jax.envs.tasks.velocity import VELOCITY_TASKS
from evo_jax.envs.user.flat import numbered_copy
from evo_jax.envs.user.generators import global_generators_kept
from evo_jax.envs.user.gymnasium import GymnasiumSimulator, Use
from evo_jax.envs.user.trials import refuse_missing_keys
from evo_jax.envs.user.workers import CopiesPool, in_workers
from evo_jax.errors import InputError, blamed, require
from evo_jax.machine import cores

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
    @property
    def watch(self) -> tuple[str, ...] | None: ...
    @property
    def reset_seeds(self) -> int | None: ...


def choose_backend(task: str, environments: int, platform: str) -> str:
    """The fastest faithful back end for this many environments on this kind of device."""
    wide = platform != "cpu" and environments >= _BRAX_FROM_ENVS
    if wide and "brax" in TASKS[task] and importlib.util.find_spec("brax"):
        return "brax"
    lacks_engine = TASKS[task][0] == "mujoco" and not importlib.util.find_spec("mujoco")
    return BRIDGE if lacks_engine and task in NAVIGATION_TASKS else TASKS[task][0]


def _simulator(task: str, backend: str, names: tuple[str, ...], bridge: tuple) -> Simulator:
    """A built-in task's simulator on the host. `bridge` has the real package's own settings."""
    if backend == BRIDGE:
        from evo_jax.envs.backends.safety_gymnasium.simulator import BridgeSimulator

        python, timeout, workers = bridge
        return BridgeSimulator(task, python, timeout, workers, names)
    require("gymnasium", backend)
    if task in NAVIGATION_TASKS:
        module = require("evo_jax.envs.backends.mujoco.navigation", backend)
        return module.NavigationSimulator(_navigation(task, names))
    module = require("evo_jax.envs.backends.mujoco.velocity", backend)
    return module.VelocitySimulator(VELOCITY_TASKS[task])


def _navigation(task: str, names: tuple[str, ...]) -> Navigation:
    return dataclasses.replace(NAVIGATION_TASKS[task], cost_names=names)


def _built_in(job: Request, backend: str) -> Source:
    pure: Any = None
    simulator: Any = None
    names = tuple(sorted(job.limits or ()))
    if backend == "jax":
        pure = PlanarEnv(_navigation(job.env, names), wide=jax.default_backend() != "cpu")
    elif backend == "brax":
        require("gymnasium", backend)
        module = require("evo_jax.envs.backends.brax.velocity", backend)
        pure = module.BraxVelocityEnv(VELOCITY_TASKS[job.env])
    else:
        bridge = job.bridge_python, job.worker_timeout, job.workers or 0
        make = functools.partial(_simulator, job.env, backend, names, bridge)
        simulator = make()
    spec = dataclasses.replace((pure or simulator).spec, symmetry=symmetry(job.env))
    if pure is None:
        make_copy: Any = functools.partial(SimulatorCopy, make)
    else:
        make_copy = functools.partial(JaxCopy, for_episodes(pure, wide=False))
    return Source(backend, spec, pure, simulator, make_copy=make_copy)


def _users(job: Request, own_env: Any, to_render: bool, use: Use) -> Source:
    from evo_jax.envs.user.loading import load

    if own_env is None and job.env.startswith("<"):
        raise InputError(
            f"this run trained on the Python object {job.env}, which cannot be found again. "
            "Pass it as env= in Python, or as --env=module:factory."
        )
    return load(job.env if own_env is None else own_env, job.env_kwargs, to_render, use)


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


def _for_training(source: Source, job: Request, environments: int, steps: int) -> Any:
    """The simulator that trains in place of the source's own, if another must or should."""
    follow = None
    if source.controller:
        follow = functools.partial(Follower, source.controller.mean_action, source.rules)
    if isinstance(local := source.simulator, GymnasiumSimulator):
        local.spec, local.follow, local.step_seconds = source.spec, follow, source.step_seconds
        return in_workers(local, job.workers, environments, steps, job.worker_timeout)
    if not (follow and source.on_host):
        return None
    # A controller that JAX cannot trace needs copies of our task that step one at a time.
    assert source.make_copy is not None
    make = functools.partial(numbered_copy, source.make_copy, source.spec, False, follow)
    with blamed("sending the controller to the workers (define it in a module of its own)"):
        return CopiesPool(make, source.spec, job.workers or cores(), job.worker_timeout, Path.cwd())


@contextlib.contextmanager
def open_source(
    job: Request,
    environments: int,
    own_env: Any = None,
    steps: int = 0,
    *,
    to_train: bool = True,
    to_render: bool = False,
    any_spaces: bool = False,
    info_keys: tuple[str, ...] = (),
    guide: Callable[[Source], Source] = lambda source: source,
) -> Iterator[Source]:
    """Open the job's environment, and close it afterwards.

    Args:
        job: says which environment, and on which back end.
        environments: about how many copies will run at once.
        own_env: the user's object, where the job names none that can be imported.
        steps: about how many steps training will take, which decides whether to start workers.
        to_train: whether a user's copies will run side by side, as they do only in training.
        to_render: whether the environment will be asked for pictures.
        any_spaces: whether to take spaces that a policy of ours cannot have.
        info_keys: the keys of its `info` that will be read, beside those that the job watches.
        guide: gives the source the controller that a policy corrects, if there is one.
    """
    watched, reset_seeds = job.watch or (), job.reset_seeds or RESET_SEEDS
    use = Use(steps, any_spaces, reset_seeds, (*info_keys, *watched), watched if to_train else ())
    with global_generators_kept(), contextlib.ExitStack() as stack:
        stack.callback(
            os.chdir, folder := Path.cwd()
        )  # Some simulators move into a folder of their own.
        if own_env is not None or job.env not in TASKS:
            source = _users(job, own_env, to_render, use)
            os.chdir(folder)
        else:
            refuse_missing_keys(use.info_keys, [])
            platform = jax.default_backend()
            is_open = job.backend == "auto"
            source = _built_in(
                job, choose_backend(job.env, environments, platform) if is_open else job.backend
            )
        if source.simulator is not None:
            stack.callback(source.simulator.close)
        _check_names(source.spec.cost_names, job.limits)
        if job.reset_seeds and not source.has_own_state:
            raise InputError("--reset_seeds is for a Gymnasium environment of your own. Drop it.")
        source = guide(dataclasses.replace(source, limits=job.limits, reset_seeds=reset_seeds))
        if to_train and (simulator := _for_training(source, job, environments, steps)):
            stack.callback(simulator.close)
            source = dataclasses.replace(source, simulator=simulator)
        yield source
