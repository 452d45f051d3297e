"""`verify`: a verdict on any controller, with a folder of evidence."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evo_jax.envs.source import check_offset
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError, past_refusing, resumable
from evo_jax.evaluation import history
from evo_jax.evaluation.judging import checked, gather
from evo_jax.evaluation.listing import EPISODES, write_episodes, write_listing
from evo_jax.evaluation.requests import FORMAT_VERSION, PAGE, REQUEST, VERDICT_FILE, Request
from evo_jax.evaluation.stages import claim_on, command_line, opened
from evo_jax.files import write_atomically, write_json
from evo_jax.logs import log
from evo_jax.policies.acting import Actor, RunController
from evo_jax.policies.controller import Candidate
from evo_jax.policies.loading import onnx_candidate, python_candidate
from evo_jax.policies.traced import as_candidate
from evo_jax.runs.folder import check_fit, locked
from evo_jax.runs.stored import StoredRun
from evo_jax.verdicts.checks import UNSEEN, Notes
from evo_jax.verdicts.comparison import compare
from evo_jax.verdicts.sampling import Entry, Sampler, journal_name
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Verdict, judge

_PLAYED = "played"


def _run_of(request: Request, flag: str) -> StoredRun | None:
    """The run that `flag` names, if it names one."""
    path = Path(request.settings.get(flag, "<none>"))
    return StoredRun(path) if path.is_dir() else None


def _is_ours(request: Request, flag: str) -> bool:
    return bool(_run_of(request, flag)) or isinstance(request.given(flag), Actor | RunController)


def candidate_for(request: Request, flag: str, arena: Arena) -> tuple[int, Candidate]:
    """The controller that `flag` names, and its seed if it is a run's policy, or else 0."""
    given, name = request.given(flag), request.settings[flag]
    options = request.settings.get("controller_kwargs", {}) if flag == "controller" else {}
    if _is_ours(request, flag) or Path(name).is_file():
        if options:
            raise InputError(f"--controller_kwargs is for a Python controller, and not for {name}.")
        if Path(name).is_file():
            return 0, onnx_candidate(Path(name))
        if run := _run_of(request, flag):
            # `--seed` is the controller's if that is a run, and otherwise the other's.
            asked = flag == "controller" or not _run_of(request, "controller")
            seed = request.settings.get("seed", run.job.seeds[0]) if asked else run.job.seeds[0]
            policy = run.policy(seed)
        else:
            seed, policy = 0, given._policy
        check_fit(policy.spec, arena.source.spec, name)
        check_offset(policy.spec.observation_offset, arena.source)
        return seed, as_candidate(policy, f"{name}, seed {seed}" if run else name)
    if isinstance(given, str) and given.startswith("<"):
        raise InputError(
            f"the {flag} was the Python object {given}, which cannot be found again. Pass it as "
            f"{flag}= in Python, or as --{flag}=module:name."
        )
    timeout = request.job.worker_timeout
    return 0, python_candidate(given, options, arena.source, timeout)._replace(name=name)


@contextlib.contextmanager
def arena_for(request: Request) -> Iterator[Arena]:
    """The request's environment. Its spaces may be of any kind, unless a policy of ours plays."""
    ours = any(_is_ours(request, flag) for flag in ("controller", "against"))
    by, own_env = request.settings.get("by"), request.objects.get("env")
    with opened(request.job, own_env, by, any_spaces=not ours) as arena:
        yield arena


def _check_unchanged(request: Request, identity: dict[str, Any]) -> None:
    for name, value in identity.items():
        if request.earlier and request.earlier["identity"].get(name) != value:
            raise InputError(
                f"the {name} has changed since {request.folder} was begun, so its episodes say "
                "nothing of this one. Choose another --out."
            )


def _new_folder() -> Path:
    stem = f"verify-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name).absolute()).exists())


class _Verification:
    """One call of `verify`, once all that can be refused has been checked."""

    def __init__(self, request: Request, arena: Arena) -> None:
        self._request, settings, job = request, request.settings, request.job
        if "seed" in settings and not any(_run_of(request, k) for k in ("controller", "against")):
            raise InputError(
                "--seed picks a run's policy. For other episodes, give --episode_seed."
            )
        seed, candidate = candidate_for(request, "controller", arena)
        self._entry = Entry(seed, candidate, stream_for("verify", settings.get("episode_seed", 0)))
        self._other = candidate_for(request, "against", arena)[1] if "against" in settings else None
        assert job.violation_target is not None
        plan = Plan.of(job.violation_target, settings.get("episodes"), job.max_episodes)
        self._sampler = Sampler(arena, plan, job.hyper.cost_limit)
        self._identity = {
            "controller": candidate.sha256,
            "controller to compare with": self._other and self._other.sha256,
            "environment": arena.source.package,
        }
        _check_unchanged(request, self._identity)
        self._spare_folder = _new_folder()

    def _begin(self, folder: Path) -> None:
        content = {"settings": self._request.settings, "identity": self._identity}
        write_json(folder / REQUEST, {"format_version": FORMAT_VERSION, **content})
        self._sampler.journal.move_to(folder / _PLAYED)

    def _judge(self) -> tuple[Verdict, list[Any]]:
        request, sampler, arena = self._request, self._sampler, self._sampler.arena
        for flaw in arena.source.findings().flaws:
            log.warning("%s Until then the verdict will be invalid.", flaw)
        if shortfall := sampler.plan.shortfall():
            log.warning("%s", shortfall)
        evidence = gather(sampler, [self._entry])
        against = None
        if self._other:
            try:
                against = compare(sampler, evidence[0], self._other)
            except RunError as error:
                raise RunError(f"with {self._other.name} as the controller, {error}") from error
        run = _run_of(request, "controller")
        notes = checked(
            sampler, evidence, history.training_reach(run, request.job) if run else UNSEEN
        )
        notes += history.carried_over(run, request.job) if run else Notes()
        flags = {
            k: v
            for k, v in sorted(request.settings.items())
            if k not in ("workers", "bridge_python")
        }
        controller = {
            "name": self._entry.candidate.name,
            "arguments": flags.get("controller_kwargs", {}),
        }
        claim = claim_on(
            arena.source, request.job, sampler.plan, controller, command_line("verify", **flags)
        )
        verdict = judge(evidence, arena.rules, claim, notes)
        return dataclasses.replace(verdict, against=against), evidence

    def _keep_unfinished(self, folder: Path) -> str:
        """List the episodes that have finished, and say how to go on."""
        sampler, parts = self._sampler, []
        for way in ("sampling", "mean_action"):
            if blocks := sampler.journal.read(journal_name(self._entry, way)):
                parts.append((self._entry.seed, way, Episodes.joined(blocks)))
        if parts and not (folder / VERDICT_FILE).exists():
            write_episodes(folder / EPISODES, parts, sampler.arena.rules, sampler.limit)
        count = sum(len(episodes) for *_, episodes in parts)
        again = command_line("verify", "--resume", out=folder)
        return f"The {count:,} finished episodes are kept. To go on: {again}"

    def run(self) -> Verdict:
        """Play and judge. Without a folder, one is made only to keep an unfinished test."""
        folder, sampler = self._request.folder, self._sampler
        if folder:
            self._begin(folder)
        try:
            verdict, evidence = self._judge()
        except (RunError, KeyboardInterrupt):
            if folder is None:
                with locked(folder := self._spare_folder):
                    self._begin(folder)
            with resumable(self._keep_unfinished(folder)):
                raise
        if folder:
            from evo_jax.report.evidence import evidence_page  # Matplotlib is slow to import.

            write_listing(folder / EPISODES, evidence, sampler.arena.rules, sampler.limit)
            page = evidence_page(dict(verdict), evidence[0].mean_action.episodes)
            write_atomically(folder / PAGE, page)
            write_json(folder / VERDICT_FILE, dict(verdict))
        return verdict


def verify(request: Request) -> Verdict:
    """Carry out `request`. Everything that can be refused is checked before anything is written."""
    with arena_for(request) as arena:
        verification = _Verification(request, arena)
        with (
            locked(request.folder) if request.folder else contextlib.nullcontext(),
            past_refusing(),
        ):
            return verification.run()
