"""`verify`: a verdict on any controller, with a folder of evidence."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evo_jax.commands import history
from evo_jax.commands.controllers import is_policy, load_controller, run_in
from evo_jax.commands.judging import checked, gather
from evo_jax.commands.listing import EPISODES, write_episodes, write_listing
from evo_jax.commands.requests import (
    CONTROLLERS,
    FORMAT_VERSION,
    PAGE,
    REQUEST,
    VERDICT_FILE,
    Request,
)
from evo_jax.commands.stages import claim_on, command_line, opened
from evo_jax.controllers.controller import Candidate
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError, past_refusing, resumable
from evo_jax.files import write_atomically, write_json
from evo_jax.logs import log
from evo_jax.runs.folder import locked
from evo_jax.runs.plans import new_folder
from evo_jax.verdicts.checks import UNSEEN, Notes
from evo_jax.verdicts.comparison import compare
from evo_jax.verdicts.sampling import Entry, Sampler, journal_name
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Verdict, judge

_PLAYED = "played"


def found(request: Request, flag: str) -> Any:
    """What was given for the controller `flag`, if anything. A lost object is refused."""
    if isinstance(given := request.given(flag), str) and given.startswith("<"):
        raise InputError(
            f"the {flag} was the Python object {given}, which cannot be found again. Pass it as "
            f"{flag}= in Python, or as --{flag}=module:name."
        )
    return given


def candidate_for(request: Request, flag: str, arena: Arena) -> tuple[int, Candidate]:
    """The controller that `flag` names, and its seed if it is a run's policy, or else 0."""
    settings, given, is_judged = request.settings, found(request, flag), flag == "controller"
    seed = 0
    if run := run_in(given):
        # `--seed` is the controller's if that is a run, and otherwise the other's.
        asked = is_judged or not run_in(request.given("controller"))
        seed = settings.get("seed", run.job.seeds[0]) if asked else run.job.seeds[0]
    options = settings.get("controller_kwargs", {}) if is_judged else {}
    corrects = found(request, "corrects") if is_judged else None
    timeout = request.job.worker_timeout
    candidate = load_controller(given, options, arena.source, timeout, seed, corrects)
    name = candidate.name if run else settings[flag]
    name += f" on {settings['corrects']}" if corrects else ""
    return seed, candidate._replace(name=name)


@contextlib.contextmanager
def arena_for(request: Request) -> Iterator[Arena]:
    """The request's environment. Its spaces may be of any kind, unless a policy of ours plays."""
    ours = any(is_policy(request.given(flag)) for flag in CONTROLLERS)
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


class Verification:
    """One call of `verify`, once all that can be refused has been checked. `tune` builds on it."""

    command = "verify"

    def __init__(self, request: Request, arena: Arena) -> None:
        self._request, settings, job = request, request.settings, request.job
        if "seed" in settings and not any(run_in(request.given(k)) for k in CONTROLLERS[:2]):
            raise InputError(
                "--seed picks a run's policy. For other episodes, give --episode_seed."
            )
        seed, candidate = self._candidate(arena)
        stream = stream_for(self.command, settings.get("episode_seed", 0))
        self._entry = Entry(seed, candidate, stream)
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
        arena.prepare(candidate.mean_action)
        self._spare_folder = new_folder(self.command, Path.cwd())

    def _candidate(self, arena: Arena) -> tuple[int, Candidate]:
        return candidate_for(self._request, "controller", arena)

    def _arguments(self) -> dict[str, Any]:
        """Those of the controller that is judged."""
        return self._request.settings.get("controller_kwargs", {})

    def _sections(self) -> list[str]:
        """Any more HTML for the page of evidence."""
        return []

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
                against = compare(sampler, evidence, self._other)
            except RunError as error:
                raise RunError(f"with {self._other.name} as the controller, {error}") from error
        run = run_in(request.given("controller"))
        notes = checked(
            sampler, evidence, history.training_reach(run, request.job) if run else UNSEEN
        )
        notes += history.carried_over(run, request.job) if run else Notes()
        flags = {
            k: v
            for k, v in sorted(request.settings.items())
            if k not in ("workers", "bridge_python", "ray")
        }
        controller = {
            "name": self._entry.candidate.name,
            "arguments": self._arguments(),
        }
        claim = claim_on(
            arena.source, request.job, sampler.plan, controller, command_line(self.command, **flags)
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
        again = command_line(self.command, "--resume", out=folder, ray=self._request.job.ray)
        finished = f"{count:,} finished" if self.command == "verify" else "finished"
        return f"The {finished} episodes are kept. To go on: {again}"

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
            page = evidence_page(dict(verdict), evidence[0].mean_action.episodes, self._sections())
            write_atomically(folder / PAGE, page)
            write_json(folder / VERDICT_FILE, dict(verdict))
        return verdict


def verify(request: Request, kind: type[Verification] = Verification) -> Verdict:
    """Carry out `request`. Everything that can be refused is checked before anything is written."""
    with arena_for(request) as arena:
        verification = kind(request, arena)
        with (
            locked(request.folder) if request.folder else contextlib.nullcontext(),
            past_refusing(),
        ):
            return verification.run()
