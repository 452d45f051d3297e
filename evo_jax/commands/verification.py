"""`verify`: a verdict on any controller, with a folder of evidence."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evo_jax.commands import history, unchanged
from evo_jax.commands.controllers import is_policy, load_controller, run_in
from evo_jax.commands.listing import EPISODES, write_episodes, write_listing
from evo_jax.commands.requests import (
    CONTROLLERS,
    PAGE,
    REQUEST,
    VERDICT_FILE,
    Request,
    write_request,
)
from evo_jax.commands.stages import arena_in, command_line, copies_for, to_play
from evo_jax.envs.controller import Candidate
from evo_jax.episodes.arena import LASTING, Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError, input_errors_as_run_errors, resumable
from evo_jax.files import shown_path, write_atomically, write_json
from evo_jax.storage.resumable import Resumable, new_folder
from evo_jax.verdicts.judge import FromTraining, judge
from evo_jax.verdicts.sampling import Entry, Sampler, journal_name
from evo_jax.verdicts.sequential import Plan
from evo_jax.verdicts.verdict import Verdict

_PLAYED = "played"
_LONGEST_TRACE = 5000  # In steps.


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
    timeout = request.test.worker_timeout
    candidate = load_controller(given, options, arena.source, timeout, seed, corrects)
    name = candidate.name if run else shown_path(settings[flag])
    name += f" on {shown_path(settings['corrects'])}" if corrects else ""
    return seed, candidate._replace(name=name)


@contextlib.contextmanager
def arena_for(request: Request) -> Iterator[Arena]:
    """The request's environment. Its spaces may be of any kind, unless a policy of ours plays."""
    ours = any(is_policy(request.given(flag)) for flag in CONTROLLERS)
    by, own_env = request.test.by, request.objects.get("env")
    # The search of `tune` replays single episodes.
    copies = (
        1
        if "knobs" in request.settings
        else copies_for(request.test.violation_target, request.settings.get("episodes"))
    )
    with (
        to_play(request.test, own_env, by=by, any_spaces=not ours, copies=copies) as source,
        arena_in(source, request.test, by) as arena,
    ):
        yield arena


class Verification:
    """One call of `verify`, once all that can be refused has been checked. `tune` builds on it."""

    command = "verify"

    def __init__(self, request: Request, arena: Arena) -> None:
        self._request, settings = request, request.settings
        if "seed" in settings and not any(run_in(request.given(k)) for k in CONTROLLERS[:2]):
            raise InputError(
                "--seed picks a run's policy. For other episodes, give --episode_seed."
            )
        seed, candidate = self._candidate(arena)
        stream = stream_for(self.command, request.test.episode_seed)
        self._entry = Entry(seed, candidate, stream)
        self._other = candidate_for(request, "against", arena)[1] if "against" in settings else None
        sizes = settings.get("episodes"), request.test.max_episodes
        journal = Journal(request.folder and request.folder / _PLAYED)
        self._sampler = Sampler(
            arena, Plan.of(request.test.violation_target, *sizes, arena.rules.width), journal
        )
        # What no file of theirs shows: a run's policy, or the knobs in a tuned folder.
        self._identity = [one and [one.sha256, one.arguments] for one in (candidate, self._other)]
        arena.inspect(candidate)
        if request.folder and request.earlier and (change := self._change(request.folder)):
            raise InputError(
                f"{change} since {request.folder} was begun, so its episodes say nothing of this "
                "test. Undo the change, or choose another --out."
            )
        arena.prepare(candidate.mean_action)
        self._spare_folder = new_folder(self.command, Path.cwd())

    def _change(self, folder: Path) -> str | None:
        """What keeps the test in `folder` from going on, in words that "since" can follow."""
        sampler, earlier = self._sampler, self._request.earlier
        assert earlier is not None
        if file := unchanged.continue_journal(sampler.journal, sampler.arena.identities, folder):
            return f"{file} has changed"
        if earlier["identity"] not in (None, self._identity):
            return "the controller has changed"
        if self._is_stale() if earlier["identity"] else unchanged.replays_differently(folder):
            return "replays show that the controller or the environment has changed"
        return None

    def _is_stale(self) -> bool:
        candidate, stream = self._entry[1:]
        way = "sampling" if candidate.sampling else "mean_action"
        return self._sampler.is_stale(
            getattr(candidate, way), stream, journal_name(self._entry, way)
        )

    def _candidate(self, arena: Arena) -> tuple[int, Candidate]:
        return candidate_for(self._request, "controller", arena)

    def _sections(self) -> list[str]:
        """Any more HTML for the page of evidence."""
        return []

    def _worst_episode(self, verdict: Verdict) -> list[str]:
        """The page's trace of the worst episode, unless it is too long or will not play again."""
        from evo_jax.reports.evidence import trace_section
        from evo_jax.reports.trace import Beside

        (entry, _, sample), arena, other = verdict.evidence[0], self._sampler.arena, self._other
        worst = sample.episodes[sample.episodes.worst_first()[:1]]
        if worst.lengths[0] > _LONGEST_TRACE:
            return []
        episode = entry.stream, int(worst.ids[0]), sample.on
        try:
            recording = arena.record(entry.candidate.mean_action, *episode, earned=worst.returns[0])
            beside = other and Beside(other.name, arena.record(other.mean_action, *episode))
        except RunError:
            return []
        return [trace_section(worst, recording, self._sampler.limit, beside)]

    def _judge(self) -> Verdict:
        request = self._request
        flags = {
            name: shown_path(value) if name in CONTROLLERS else value
            for name, value in sorted(request.settings.items())
            if name not in ("workers", "bridge_python", "ray")
        }
        run, command = run_in(request.given("controller")), command_line(self.command, **flags)
        trained = history.of_run(run, request.test) if run else FromTraining()
        return judge(request.test, self._sampler, [self._entry], command, self._other, trained)

    def _keep_unfinished(self, folder: Path) -> str:
        """List the episodes that have finished, and say how to go on."""
        sampler, parts = self._sampler, []
        for way in ("sampling", "mean_action"):
            if blocks := sampler.journal.read(f"{journal_name(self._entry, way)}-{LASTING}"):
                parts.append((self._entry.seed, way, Episodes.joined(blocks)))
        if parts and not (folder / VERDICT_FILE).exists():
            write_episodes(folder / EPISODES, parts, sampler.arena.rules, sampler.limit)
        count = sum(len(episodes) for *_, episodes in parts)
        again = command_line(self.command, "--resume", out=folder, ray=self._request.test.ray)
        finished = f"{count:,} finished" if self.command == "verify" else "finished"
        return (
            f"The {finished} episodes are kept. If you edit your code, start again with another "
            f"--out. To go on: {again}"
        )

    def run(self) -> Verdict:
        """Play and judge. Without a folder, one is made only to keep an unfinished test."""
        folder, sampler = self._request.folder, self._sampler
        if folder:
            write_request(folder, self._request.settings, self._identity)
        try:
            verdict = self._judge()
        except (RunError, KeyboardInterrupt):
            if folder is None:
                with Resumable(folder := self._spare_folder, REQUEST).locked(resuming=False):
                    write_request(folder, self._request.settings, self._identity)
                    sampler.journal.move_to(folder / _PLAYED)
            with resumable(self._keep_unfinished(folder)):
                raise
        if folder:
            from evo_jax.reports.evidence import evidence_page  # Matplotlib is slow to import.

            write_listing(folder / EPISODES, verdict.evidence, sampler.arena.rules, sampler.limit)
            episodes, rules = verdict.evidence[0].mean_action.episodes, sampler.arena.rules
            sections = [*self._worst_episode(verdict), *self._sections()]
            write_atomically(folder / PAGE, evidence_page(dict(verdict), episodes, rules, sections))
            write_json(folder / VERDICT_FILE, dict(verdict))
        return verdict


def verify(request: Request, kind: type[Verification] = Verification) -> Verdict:
    """Carry out `request`. Everything that can be refused is checked before anything is written."""
    with arena_for(request) as arena:
        verification = kind(request, arena)
        folder = request.folder and Resumable(request.folder, REQUEST)
        with (
            folder.locked(bool(request.earlier)) if folder else contextlib.nullcontext(),
            input_errors_as_run_errors(),
        ):
            return verification.run()
