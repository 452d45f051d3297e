"""Finds the identity of user's code that no worker plays, such as an environment in JAX.

This process has imported that code already, and so cannot see what it opens. A worker runs it once.
"""

import contextlib
import functools
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.controllers.identity import Identity, changed_file, merged
from evo_jax.envs.controller import StepInputs
from evo_jax.envs.source import Source
from evo_jax.envs.workers.pulse import MAKING_CONTROLLER, STARTING
from evo_jax.episodes.loop import PlainLoop
from evo_jax.episodes.processes import Workers
from evo_jax.errors import RunError

_known: dict[str, dict[str, Identity]] = {}  # Of earlier probes, while their files stay the same.


def _run_once(python: Any, example: tuple, build: Any, loop: PlainLoop) -> None:
    loop.pulse.beat(MAKING_CONTROLLER)
    with contextlib.suppress(Exception):
        live = python.instance()
        live.act(live.start(0), example[0], StepInputs(0.0, 0.0, np.zeros(0), None, example[1]))
    loop.pulse.beat(STARTING)
    with contextlib.suppress(Exception):
        build()


def identities(source: Source, python: Any, timeout: float) -> dict[str, Identity]:
    """Those of the "environment" of `source` and the "controller" `python`, if they are named."""
    python = python if python and python.name else None
    recipe = source.recipe if source.recipe and not source.recipe.is_live else None
    if not (python or recipe):
        return {}
    key = repr((python, recipe, Path.cwd()))
    if key in _known and not changed_file(merged(*_known[key].values()), Path.cwd()):
        return _known[key]
    found: dict[str, Identity] = {}
    run = functools.partial(_run_once, python, source.example, recipe and source.build)
    with (
        contextlib.closing(Workers(timeout, 1, on_opened=found.update)) as worker,
        contextlib.suppress(RunError),
    ):
        worker.call(run)
        _known[key] = found
    return found
