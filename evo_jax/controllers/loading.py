"""Turns an ONNX or C file, or a user's Python controller, into a `Candidate` for an environment."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evo_jax.controllers import identity
from evo_jax.controllers.c_file import compiled
from evo_jax.controllers.onnx_file import read_onnx
from evo_jax.controllers.python import Instance, PythonController
from evo_jax.controllers.traced import Function
from evo_jax.envs.controller import Candidate, Controller, StepInputs
from evo_jax.envs.findings import Findings
from evo_jax.envs.rules import Rules
from evo_jax.envs.source import Source
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import flatten, unflatten
from evo_jax.envs.user.generators import draws_random_numbers
from evo_jax.envs.workers.pulse import CONTROLLER, STARTING, Hang, Pulse, guarded
from evo_jax.errors import InputError, blamed
from evo_jax.importing import by_name, check_allowed, object_name
from evo_jax.logs import log
from evo_jax.pickling import module_values, state_digest
from evo_jax.precision import in_float32

_TRIALS = 64
_AS_WRITTEN = (
    "This ONNX file is judged as it is written, on raw observations. If it was trained on "
    "normalised ones, the file must do that itself, or the verdict is not about your controller."
)
_FAILS_SELF_TEST = (
    "The C file fails its self-test, so it is not the policy that was exported. Export it again, "
    "or compile it without options such as -ffast-math."
)


def check_told_cost(needs_cost: bool, source: Source | None) -> None:
    """Refuse a controller that reads the cost, where only bounds count and no cost is read."""
    if needs_cost and source and not source.rules.bounds.with_cost:
        raise InputError("the controller takes last_cost, so give --cost_limit beside --bounds.")


def _from_files(file: Any, paths: list[Path], source: Source | None) -> Candidate:
    """The controller `file`, which is read from `paths`, once it has answered an observation."""
    check_told_cost(getattr(live := file.instance(), "needs_cost", False), source)
    if source and not live.corrects:
        obs, space = source.example
        cue = StepInputs(0.0, 0.0, np.zeros(live.noise_size), None, space)
        with blamed(f"{paths[0]}, given the environment's observation,"):
            live.act(live.start(0), obs, cue)
    hashes = list(map(identity.file_sha256, paths))
    noisy: Controller = dataclasses.replace(file, noise_scale=1.0)
    return Candidate(
        str(paths[0]),
        identity.digest(hashes) if hashes[1:] else hashes[0],
        file,
        noisy if live.noise_size else None,
        opened=identity.of_files(paths),
    )


def onnx_candidate(path: Path, options: dict[str, Any], source: Source | None) -> Candidate:
    """The model in the file `path`. `options` may say how another tool's actions are meant."""
    file, paths = read_onnx(path, options.get("actions"))
    if options and (
        file.is_ours or options not in ({"actions": "as_is"}, {"actions": "from_unit"})
    ):
        raise InputError(
            "an ONNX file takes no --controller_kwargs, except that another tool's takes "
            """{"actions": "as_is"} or {"actions": "from_unit"}."""
        )
    findings = Findings(warnings=() if file.is_ours else (_AS_WRITTEN,))
    return _from_files(file, paths, source)._replace(arguments=options, findings=findings)


def c_candidate(path: Path, source: Source | None) -> Candidate:
    """The exported policy in the C file `path`, which is compiled as it stands."""
    check_allowed(str(path), "--controller", [path.resolve()])
    file, paths = compiled(path)
    flaws = () if file.instance().passes_self_test() else (_FAILS_SELF_TEST,)
    return _from_files(file, paths, source)._replace(findings=Findings(flaws))


def _pure_function(instance: Instance, spec: Spec, rules: Rules, timeout: float) -> Function | None:
    """`instance` for the device, if JAX can trace it and tracing would change nothing.

    A traced function runs only once. So it must neither remember anything nor draw random numbers,
    and it must act as the untraced one does on some made-up observations.
    """
    if instance.predicts or instance.reset:
        return None

    def call(obs: Any, cue: StepInputs) -> Any:
        return instance.act(None, obs, cue)[1]

    def state() -> Any:
        return state_digest(instance.live), module_values()

    function, pulse = Function(call, spec), Pulse()
    if (held := state())[0] is None:
        return None
    rng, form = np.random.default_rng(0), spec.observation_structure
    scales = 10 ** rng.uniform(-2, 2, (_TRIALS, 1))
    observations = (scales * rng.normal(size=(_TRIALS, spec.observation_size))).astype(np.float32)
    costs = rng.exponential(size=_TRIALS).astype(np.float32) * (np.arange(_TRIALS) % 2 > 0)

    def cue(cost: Any, xp: Any = np) -> StepInputs:
        mask = xp.ones(spec.input_sizes.mask, bool) if spec.masked else None
        return StepInputs(cost, rules.as_given([cost] * (len(rules.names) + 1)), None, mask)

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
            if number == 1 and state() != held:
                return None
        pulse.beat(STARTING)
        if draws_random_numbers(lambda: traced.trace(observations, costs), instance.generators):
            return None
        scale = np.subtract(spec.action_high, spec.action_low).max()
        agrees = np.allclose(traced(observations, costs), actions, 1e-3, 1e-3 * scale, True)
        if agrees and state() == held:
            return function
    return None


def python_candidate(
    given: Any, options: dict[str, Any], source: Source | None, timeout: float
) -> Candidate:
    """A function, a class or a model, or the `module:name` of one, with its `options`."""
    name = given if isinstance(given, str) else object_name(given)
    python = PythonController(by_name(given, "--controller"), options)
    with blamed("making the controller"):
        instance = python.instance()
    check_told_cost(instance.needs_cost, source)
    function = None
    if source and not source.has_own_state:
        with python.left_as_it_was():
            function = _pure_function(instance, source.spec, source.rules, timeout)
        if not function:
            log.info("JAX cannot trace %s as a pure function, so it plays in a plain loop.", name)
    return Candidate(name, "", function or python, python=python, arguments=options)
