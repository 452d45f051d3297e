"""Turns an ONNX or C file, or a user's Python controller, into a `Candidate` for an environment."""

import contextlib
import dataclasses
import hashlib
import pickle
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import numpy as np

from evo_jax.contents import PYTHON, digest
from evo_jax.controllers.c_file import compiled
from evo_jax.controllers.controller import Candidate, Cue
from evo_jax.controllers.onnx_file import OnnxFile
from evo_jax.controllers.python import Instance, PythonController
from evo_jax.controllers.traced import Function
from evo_jax.envs.source import Source
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import flatten, unflatten
from evo_jax.envs.user.generators import draws_random_numbers
from evo_jax.envs.workers.pulse import CONTROLLER, STARTING, Hang, Pulse, guarded
from evo_jax.errors import InputError, blamed
from evo_jax.importing import find, object_name
from evo_jax.logs import log
from evo_jax.precision import in_float32

_TRIALS = 64


def onnx_candidate(path: Path) -> Candidate:
    """The model in the file `path`. If it takes noise, it has two ways of acting."""
    try:
        file = OnnxFile(path.absolute(), path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    noisy = dataclasses.replace(file, noise_scale=1.0) if file.instance().noise_size else None
    return Candidate(str(path), hashlib.sha256(file.content).hexdigest(), file, noisy)


def c_candidate(path: Path) -> Candidate:
    """The exported policy in the C file `path`, which is compiled as it stands."""
    file, sha256 = compiled(path)
    if not file.instance().passes_self_test():
        log.warning("%s fails its self-test, so it is not the policy that was exported.", path)
    return Candidate(str(path), sha256, file, dataclasses.replace(file, noise_scale=1.0))


def _pure_function(instance: Instance, spec: Spec, timeout: float) -> Function | None:
    """`instance` for the device, if JAX can trace it and tracing would change nothing.

    A traced function runs only once. So it must neither remember anything nor draw random numbers,
    and it must act as the untraced one does on some made-up observations.
    """
    if instance.predicts or instance.reset:
        return None

    def call(obs: Any, cue: Cue) -> Any:
        return instance.act(None, obs, cue)[1]

    function, held, pulse = Function(call, spec), digest(instance.live), Pulse()
    rng, form = np.random.default_rng(0), spec.observation_structure
    scales = 10 ** rng.uniform(-2, 2, (_TRIALS, 1))
    observations = (scales * rng.normal(size=(_TRIALS, spec.observation_size))).astype(np.float32)
    costs = rng.exponential(size=_TRIALS).astype(np.float32) * (np.arange(_TRIALS) % 2 > 0)

    def cue(cost: Any, xp: Any = np) -> Cue:
        mask = xp.ones(spec.input_sizes.mask, bool) if spec.masked else None
        return Cue(cost, dict.fromkeys(spec.cost_names, cost) or cost, None, mask)

    traced = jax.jit(
        in_float32(jax.vmap(lambda obs, cost: function.act(None, obs, cue(cost, jax.numpy))[1]))
    )
    with contextlib.suppress(Exception, Hang), guarded(pulse, timeout), np.errstate(all="ignore"):
        actions = []
        # With real numbers first, since a trace would leave its own values in any memory.
        for number, (obs, cost) in enumerate(zip(observations, costs, strict=True)):
            pulse.beat(CONTROLLER)
            action = call(unflatten(form, obs.copy()), cue(cost))
            actions.append(np.ravel(flatten(np, spec.action_structure, action)))
            if number == 1 and digest(instance.live) != held:
                return None
        pulse.beat(STARTING)
        if draws_random_numbers(lambda: traced.trace(observations, costs), instance.generators):
            return None
        scale = np.subtract(spec.action_high, spec.action_low).max()
        agrees = np.allclose(traced(observations, costs), actions, 1e-3, 1e-3 * scale, True)
        if agrees and digest(instance.live) == held:
            return function
    return None


def _travels(controller: PythonController) -> bool:
    try:
        cloudpickle.dumps(controller)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError):
        return False
    return True


def python_sha256(given: Any, options: dict[str, Any]) -> str:
    """The hash of a Python controller's code and numbers, with its `options`.

    What a class reads as it is built, such as a file of gains, counts if it is the same twice.
    """
    found = find(given, "--controller") if isinstance(given, str) else given
    parts = [digest([found, dict(sorted(options.items()))])]
    if isinstance(found, type):
        with blamed("making the controller"):
            first, second = (digest(found(**options)) for _ in range(2))
        parts += [first] * (first == second)
    return digest(parts)


def python_candidate(
    given: Any, options: dict[str, Any], source: Source | None, timeout: float
) -> Candidate:
    """A function, a class or a model, or the `module:name` of one, with its `options`."""
    found = find(given, "--controller") if isinstance(given, str) else given
    name = given if isinstance(given, str) else object_name(given)
    controller, sha256 = PythonController(found, options), python_sha256(found, options)
    with blamed("making the controller"):
        instance = controller.instance()
    if source and not source.has_own_state:
        if function := _pure_function(instance, source.spec, timeout):
            return Candidate(name, sha256, function, python=PYTHON)
        log.info("JAX cannot trace %s as a pure function, so it plays one episode at a time.", name)
    if isinstance(given, str) and not _travels(controller):
        controller = PythonController(given, options)  # Each worker imports its own.
    return Candidate(name, sha256, controller, python=PYTHON)
