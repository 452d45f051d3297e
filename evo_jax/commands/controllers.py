"""Loads a controller of any kind: a run, a folder of `tune`, a file, or the user's Python."""

import contextlib
import dataclasses
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from evo_jax.algorithms.common.policy import Policy
from evo_jax.commands.requests import TUNED, located
from evo_jax.commands.unchanged import check_controller
from evo_jax.controllers.acting import Actor, RunController
from evo_jax.controllers.c_file import CFile
from evo_jax.controllers.identity import digest
from evo_jax.controllers.loading import (
    c_candidate,
    check_told_cost,
    onnx_candidate,
    python_candidate,
)
from evo_jax.controllers.onnx_file import OnnxFile
from evo_jax.controllers.traced import Network, as_candidate, corrected
from evo_jax.envs.controller import Candidate
from evo_jax.envs.roughness import roughness_limit
from evo_jax.envs.source import Source, check_offset
from evo_jax.episodes.arena import LASTING, NEW, Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError
from evo_jax.files import read_json, shown_path
from evo_jax.importing import by_name, module_files, note_stored, object_name, resolved
from evo_jax.jobs.job import Job
from evo_jax.settings.objects import recalled
from evo_jax.storage.folder import CONFIG, check_fit
from evo_jax.storage.stored import StoredRun

_START_SECONDS = 0.01  # Of an episode's time, what is put down to making its copies.
_ROUGHNESS_EPISODES = 30


def run_in(given: Any) -> StoredRun | None:
    """The run that `given` names, if it names one."""
    is_run = isinstance(given, str) and Path(given, CONFIG).is_file()
    return StoredRun(Path(given)) if is_run else None


def is_policy(given: Any) -> bool:
    """Whether `given` is a policy of ours, which needs spaces that can be trained."""
    return bool(run_in(given)) or isinstance(given, Actor | RunController)


def tuned_in(folder: Path) -> tuple[Any, dict[str, Any]]:
    """The controller in a folder of `tune`, and its arguments with the chosen knobs."""
    stored = read_json(folder / TUNED)
    name, options = stored.get("controller"), stored.get("controller_kwargs")
    if not (isinstance(name, str) and isinstance(options, dict)):
        raise InputError(f"{folder / TUNED} is damaged. Restore it from a copy.")
    note_stored(folder, [name])
    resolved(given := by_name(recalled("controller", name), "--controller"))
    refusal = (
        f"the controller {name} has changed since {folder} was tuned: {{cause}}. Undo the change, "
        "tune it again, or give it directly with the --controller_kwargs in tuned.json."
    )
    check_controller(stored.get("identity"), folder, module_files(given), refusal)
    return recalled("controller", name), options


def _hashed_as_both(whole: Candidate, own: Candidate, base: Candidate) -> Candidate:
    """`whole`, with a hash that covers both the correction `own` and the `base` under it."""
    return whole._replace(sha256=digest([own.sha256, base.sha256]) if base.sha256 else own.sha256)


def _fitting(policy: Policy, name: str, source: Source | None, base: Candidate | None) -> Candidate:
    """`policy`, once it is known to fit `source`, and with the `base` that it corrects."""
    own = as_candidate(policy, name)
    check_told_cost(policy.budget is not None, source)
    if source:
        masked = source.spec.masked and (source.masks_bind or policy.spec.masked)
        check_fit(policy.spec, dataclasses.replace(source.spec, masked=masked), name)
        check_offset(policy.spec.observation_offset, source)
    if base is None:
        return own
    whole = base if policy.passive else corrected(base, own, not source or source.has_own_state)
    return _hashed_as_both(whole, own, base)._replace(name=name)


def _any_kind(
    given: Any, options: dict[str, Any], source: Source | None, timeout: float, seed: int | None
) -> Candidate:
    path = Path(given) if isinstance(given, str) and Path(given).exists() else None
    if path and (path / TUNED).exists():
        given, tuned = tuned_in(path)
        return python_candidate(given, tuned | options, source, timeout)._replace(
            name=shown_path(path)
        )
    if not (path or is_policy(given)):
        return python_candidate(given, options, source, timeout)
    if path and path.is_file() and path.suffix.lower() != ".c":
        return onnx_candidate(path, options, source)._replace(name=shown_path(path))
    if options:
        raise InputError(f"--controller_kwargs is for a Python controller, and not for {given}.")
    if run := run_in(given):
        seed = run.job.seeds[0] if seed is None else seed
        base = corrected_by(run.job, source, run.folder)
        return _fitting(run.policy(seed), f"{shown_path(given)}, seed {seed}", source, base)
    if path:
        return c_candidate(path, source)._replace(name=shown_path(path))
    return _fitting(given._policy, object_name(given), source, getattr(given, "_base", None))


def _takes_an_action(candidate: Candidate) -> bool:
    way = candidate.mean_action
    if isinstance(way, Network):
        return bool(way.spec.correction)
    return isinstance(way, OnnxFile | CFile) and way.instance().corrects


def load_controller(
    given: Any,
    options: dict[str, Any],
    source: Source | None,
    timeout: float,
    seed: int | None = None,
    corrects: Any = None,
) -> Candidate:
    """A controller, ready to play.

    Args:
        given: an object, a `module:name`, or the path of a file or a folder.
        options: its `--controller_kwargs`, or else those of the controller that it `corrects`.
        source: the environment. Without one, nothing is traced or checked against it.
        timeout: the seconds that a trial call may take.
        seed: picks a run's policy.
        corrects: for an exported correction, the controller whose action it takes.
    """
    own = _any_kind(given, {} if corrects else options, source, timeout, seed)
    if corrects is None:
        if _takes_an_action(own):
            raise InputError(
                f"{own.name} corrects a controller, and takes its action. Name that with "
                "`verify --corrects`, or give the run's folder, which is the whole."
            )
        return own
    if not _takes_an_action(own):
        raise InputError(f"{own.name} takes no controller's action. Drop --corrects.")
    base = load_controller(corrects, options, source, timeout)
    whole = corrected(base, own, not source or source.has_own_state)
    return _hashed_as_both(whole, own, base)


def _given(job: Job) -> Any:
    given = recalled("controller", job.controller or "")
    return located("controller", given) if isinstance(given, str) else given


def _stamp(candidate: Candidate) -> dict[str, Any]:
    """What identifies a controller apart from the files that its code opens."""
    name = candidate.python and candidate.python.name
    return {"name": name, "arguments": candidate.arguments, "sha256": candidate.sha256 or None}


def corrected_by(job: Job, source: Source | None, folder: Path | None) -> Candidate | None:
    """The controller that the policies of `job` correct, unless it has changed since they began.

    `folder` is the run that has trained with it, if any has.
    """
    if job.controller is None:
        return None
    base = load_controller(_given(job), job.controller_kwargs or {}, source, job.worker_timeout)
    refusal = (
        f"the controller {job.controller} has changed since this run learned to correct it: "
        "{cause}. Undo the change, or train again."
    )
    stored, now = job.origin.controller_identity, _stamp(base)
    for name in now if stored else ():
        if stored and None not in (now[name], stored.get(name)) and now[name] != stored[name]:
            raise InputError(refusal.replace("{cause}", f"it had the {name} {stored[name]}"))
    if folder:
        check_controller(stored, folder, module_files(base.python and base.python.given), refusal)
    return base._replace(sampling=None)


def with_controller(job: Job, source: Source, folder: Path | None = None) -> Source:
    """`source`, with any controller that `job` corrects."""
    return dataclasses.replace(source, controller=corrected_by(job, source, folder))


def refuse_flaws(arena: Arena, candidate: Candidate) -> None:
    """Refuse to improve a controller on which no verdict could be given."""
    for flaw in arena.inspect(candidate).flaws:
        raise InputError(flaw)


def ready_to_correct(job: Job, source: Source, folder: Path | None) -> Source:
    """`with_controller` for training, once the controller has got through an episode."""
    if (controller := corrected_by(job, source, folder)) is None:
        return source
    assert job.correction is not None
    if source.fixed_copies:
        raise InputError(
            "a controller is corrected on one copy at a time. Pass a function that makes the "
            "vector environment, and give it the argument num_envs."
        )
    with contextlib.closing(Arena(source, 1, job.worker_timeout)) as arena:
        refuse_flaws(arena, controller)

        def tried(count: int, on: str) -> Episodes:
            way, bar = controller.mean_action, tqdm(disable=True)
            try:
                return arena.play(way, stream_for("trial"), range(count), bar, on=on)
            except RunError as error:
                raise InputError(str(error)) from error

        began, played = time.monotonic(), tried(1, NEW)
        # A slow controller, like a slow simulator, is worth more workers.
        seconds = (time.monotonic() - began - _START_SECONDS) / played.lengths[0]
        if job.max_roughness is None and played.roughness is not None:
            played = tried(_ROUGHNESS_EPISODES, LASTING)
        most = roughness_limit(job.max_roughness, played.roughness)
        # An ONNX or C file may move, since its hash identifies it.
        identity = arena.identity_of(controller._replace(opened={})) | _stamp(controller)
    return dataclasses.replace(
        source,
        spec=dataclasses.replace(source.spec, correction=job.correction, max_roughness=most),
        controller=controller,
        controller_identity=identity,
        step_seconds=max(source.step_seconds, seconds),
    )
