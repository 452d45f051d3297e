"""Chooses a back end for a task, and opens it or the user's own environment."""

import contextlib
import dataclasses
import functools
import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from evo_jax.envs.adapters import JaxCopy, SimulatorCopy
from evo_jax.envs.batching.host import Simulator
from evo_jax.envs.bounds import SINGLE_COST
from evo_jax.envs.controller import python_in
from evo_jax.envs.source import Source
from evo_jax.envs.spec import LONGEST_EPISODE, RESET_SEEDS
from evo_jax.envs.user.flat import FlatCopy, check_followers, numbered_copy
from evo_jax.envs.user.generators import global_generators_kept
from evo_jax.envs.user.gymnasium import GymnasiumSimulator
from evo_jax.envs.user.inspection import Use
from evo_jax.envs.user.trials import MOST_STEPS, refuse_missing_keys
from evo_jax.envs.user.workers import CopiesPool, in_workers
from evo_jax.envs.vector.simulator import VectorSimulator
from evo_jax.errors import InputError, blamed, require, unknown
from evo_jax.machine import cores
from evo_jax.tasks.backends.jax.env import PlanarEnv, for_episodes
from evo_jax.tasks.catalog import BRIDGE, TASKS, symmetry
from evo_jax.tasks.navigation import NAVIGATION_TASKS, Navigation
from evo_jax.tasks.task import Task
from evo_jax.tasks.velocity import VELOCITY_TASKS

# With fewer environments than this, MJX on a GPU is not expected to beat the C engine.
_BRAX_FROM_ENVS = 1024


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
        from evo_jax.tasks.backends.safety_gymnasium.simulator import BridgeSimulator

        python, timeout, workers = bridge
        return BridgeSimulator(task, python, timeout, workers, names)
    require("gymnasium", backend)
    if task in NAVIGATION_TASKS:
        module = require("evo_jax.tasks.backends.mujoco.navigation", backend)
        return module.NavigationSimulator(_navigation(task, names))
    module = require("evo_jax.tasks.backends.mujoco.velocity", backend)
    return module.VelocitySimulator(VELOCITY_TASKS[task])


def _navigation(task: str, names: tuple[str, ...]) -> Navigation:
    return dataclasses.replace(NAVIGATION_TASKS[task], cost_names=names)


def _built_in(task: Task, backend: str) -> Source:
    pure: Any = None
    simulator: Any = None
    names = tuple(sorted(task.limits or ()))
    if backend == "jax":
        pure = PlanarEnv(_navigation(task.env, names), wide=jax.default_backend() != "cpu")
    elif backend == "brax":
        require("gymnasium", backend)
        module = require("evo_jax.tasks.backends.brax.velocity", backend)
        pure = module.BraxVelocityEnv(VELOCITY_TASKS[task.env])
    else:
        bridge = task.bridge_python, task.worker_timeout, task.workers or 0
        make = functools.partial(_simulator, task.env, backend, names, bridge)
        simulator = make()
    spec = dataclasses.replace((pure or simulator).spec, symmetry=symmetry(task.env))
    if pure is None:
        make_copy: Any = functools.partial(SimulatorCopy, make)
    else:
        make_copy = functools.partial(JaxCopy, for_episodes(pure, wide=False))
    return Source(backend, spec, pure, simulator, make_copy=make_copy)


def _users(task: Task, own_env: Any, to_render: bool, use: Use) -> Source:
    from evo_jax.envs.user.loading import load

    if own_env is None and task.env.startswith("<"):
        raise InputError(
            f"this run trained on the Python object {task.env}, which cannot be found again. "
            "Pass it as env= in Python, or as --env=module:factory."
        )
    if own_env is None and ":" not in task.env:
        registered = require("gymnasium", "gymnasium").registry
        if task.env not in registered:
            raise unknown("task", task.env, [*registered, *TASKS])
    return load(task.env if own_env is None else own_env, task.env_kwargs, to_render, use)


def _check_names(found: tuple[str, ...], task: Task) -> None:
    if sorted(task.limits or ()) == list(found):
        return
    limits = task.own_limits
    if task.bounds:
        found = tuple(name for name in found if name not in task.bounds or found.count(name) > 1)
        found = () if found == (SINGLE_COST,) else found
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


def _training_simulator(
    source: Source,
    task: Task,
    seeds: int,
    environments: int,
    steps: int,
    stack: contextlib.ExitStack,
) -> Any:
    """The simulator that trains in place of the source's own, if another must or should."""
    controller = source.controller and source.controller.mean_action
    if source.recipe and source.copies and not controller:
        if source.cut_at == source.spec.max_episode_steps < LONGEST_EPISODE:
            raise InputError("a vector environment must end its own episodes. Return truncated.")
        return VectorSimulator(source.recipe, source.spec, source.rules, source.own_names, seeds)
    if source.has_own_state:
        (local := GymnasiumSimulator(source)).check_object()
        stack.callback(local.close)
        return in_workers(local, task.workers, environments, steps, task.worker_timeout)
    if not (controller and source.on_host):
        return None
    # A controller that JAX cannot trace needs copies of our task that step one at a time.
    assert source.make_copy is not None
    given = source.spec, False, source.rules, controller
    make = functools.partial(numbered_copy, source.make_copy, *given)
    if source.pure is not None and (python := python_in(controller)):
        with blamed("the controller"), python.left_as_it_was():
            original = FlatCopy(source.make_copy(), *given)
            check_followers(original, make(0), make(1), MOST_STEPS, RESET_SEEDS)
    with blamed("sending the controller to the workers (define it in a module of its own)"):
        return CopiesPool(
            make, source.spec, task.workers or cores(), task.worker_timeout, Path.cwd()
        )


@contextlib.contextmanager
def open_source(
    task: Task,
    environments: int,
    own_env: Any = None,
    steps: int = 0,
    *,
    to_render: bool = False,
    **purpose: Any,
) -> Iterator[Source]:
    """Open the task's environment, and close it afterwards.

    Args:
        task: says which environment, and on which back end.
        environments: about how many copies will run at once.
        own_env: the user's object, where the task names none that can be imported.
        steps: about how many steps training will take. A short run gets short trials.
        to_render: whether the environment will be asked for pictures.
        purpose: more fields of `Use`.
    """
    reset_seeds = task.reset_seeds or RESET_SEEDS
    use = Use(
        steps, reset_seeds=reset_seeds, watch=task.watch or (), bounds=task.bounded, **purpose
    )
    with global_generators_kept(), contextlib.ExitStack() as stack:
        folder = Path.cwd()
        stack.callback(os.chdir, folder)  # Some simulators move into a folder of their own.
        if own_env is not None or task.env not in TASKS:
            source = _users(task, own_env, to_render, use)
            os.chdir(folder)
        else:
            refuse_missing_keys(use.info_keys, [])
            platform = jax.default_backend()
            is_open = task.backend == "auto"
            source = _built_in(
                task, choose_backend(task.env, environments, platform) if is_open else task.backend
            )
        if source.simulator is not None:
            stack.callback(source.simulator.close)
        _check_names(source.spec.cost_names, task)
        if task.reset_seeds and not source.has_own_state:
            raise InputError("--reset_seeds is for a Gymnasium environment of your own. Drop it.")
        limit: Any = task.limits or task.cost_limit
        yield dataclasses.replace(source, cost_limit=limit, reset_seeds=reset_seeds)


@contextlib.contextmanager
def for_training(
    source: Source, task: Task, seeds: int, environments: int, steps: int
) -> Iterator[Source]:
    """`source`, ready for so many `seeds`, with about so many `environments` and `steps` in all."""
    spec = dataclasses.replace(source.spec, watched=task.watch or ())
    source = dataclasses.replace(source, spec=spec)
    with contextlib.ExitStack() as stack:
        if simulator := _training_simulator(source, task, seeds, environments, steps, stack):
            stack.callback(simulator.close)
            source = dataclasses.replace(source, simulator=simulator)
        yield source
