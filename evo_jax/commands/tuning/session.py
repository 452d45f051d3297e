"""One call of `tune`: the search, the choice, the contest with the original, and the verdict."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.commands import budgets
from evo_jax.commands.choosing import copies_differ
from evo_jax.commands.controllers import is_policy, tuned_in
from evo_jax.commands.requests import FORMAT_VERSION, TUNED, Request
from evo_jax.commands.tuning.knobs import Family, knobs_of
from evo_jax.commands.tuning.search import Found, search
from evo_jax.commands.verification import Verification, found, verify
from evo_jax.config.objects import controller_name
from evo_jax.contents import digest
from evo_jax.controllers.controller import Candidate
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError
from evo_jax.files import read_json, write_atomically, write_json
from evo_jax.logs import log
from evo_jax.progress import counter
from evo_jax.report.search import search_section, search_table
from evo_jax.runs.plans import new_folder
from evo_jax.verdicts.contest import Result, contest
from evo_jax.verdicts.sequential import Plan, Test
from evo_jax.verdicts.verdict import Verdict

_HOST_STEPS, _DEVICE_STEPS = 100_000, 20_000_000
# A finalist plays until a rate at the aim would give so many violations.
_HOST_VIOLATIONS, _DEVICE_VIOLATIONS = 12, 200
_CAUTION = 1.0  # In standard deviations of a finalist's rate.
_FIRST_EPISODES = 8  # Of the original, which tell how long an episode is.


def _until_clear(plan: Plan, limit: float) -> Callable[[Episodes], int | None]:
    """Stops a finalist once `plan` is met, or once it has violated too often for its budget."""
    assert plan.target is not None
    test, left = Test(plan, limit), math.floor(plan.target * plan.budget)

    def enough(block: Episodes) -> int | None:
        nonlocal left
        violations = np.flatnonzero(block.violations(limit))
        ends = [test.enough(block), *(violations[left : left + 1] + 1).tolist()]
        left -= len(violations)
        return min(filter(None, ends), default=None)

    return enough


class _Tuning(Verification):
    """Everything that it plays is kept in the journal, from which `--resume` retraces its way."""

    command = "tune"

    def _candidate(self, arena: Arena) -> tuple[int, Candidate]:
        request, given = self._request, found(self._request, "controller")
        self._name, self._options = request.settings["controller"], super()._arguments()
        if isinstance(given, str) and Path(given, TUNED).exists():
            self._name = read_json(Path(given, TUNED)).get("controller")
            given, tuned = tuned_in(Path(given))
            self._options = tuned | self._options
        elif is_policy(given) or (isinstance(given, str) and Path(given).exists()):
            raise InputError(
                f"{self._name} has no knobs. Give module:name of a function or a class, or correct "
                "it with `train --controller`."
            )
        else:
            self._name = controller_name(given)
        knobs = knobs_of(given, self._options, request.settings["knobs"])
        self._family = Family(given, self._options, knobs, arena.source, request.job.worker_timeout)
        return 0, self._family.original

    def _arguments(self) -> dict[str, Any]:
        return self._options | self._values

    def _sections(self) -> list[str]:
        return [self._section]

    def _play(
        self, values: dict[str, float], purpose: tuple, count: int, bar: Any, **options: Any
    ) -> Episodes:
        """The first `count` episodes of the stream for `purpose`, with the knobs at `values`."""
        stream = stream_for(*purpose, self._request.settings.get("episode_seed", 0))
        kept = self._sampler.journal, f"{digest(values)[:16]}-{stream}-{self._new}"
        controller, arena = self._family.controller(values), self._sampler.arena
        try:
            return arena.play(
                controller, stream, range(count), bar, new=self._new, kept=kept, **options
            )
        except RunError as error:
            raise RunError(
                f"with the knobs at {values}, {error} If that is to be expected there, narrow "
                "--knobs and choose another --out."
            ) from error

    def _search(self, episodes: int, aim: float) -> Found:
        family = self._family
        kinds = (f"{knob.name} ({'whole' if knob.whole else 'real'})" for knob in family.knobs)
        log.info("Turning %s, on about %s episodes.", ", ".join(kinds), f"{episodes:,}")
        with counter("Searching", episodes, "episodes") as bar:

            def play(point: np.ndarray, generation: int, count: int) -> Episodes:
                return self._play(family.values(point), ("search", generation), count, bar)

            start = np.array([knob.start_share for knob in family.knobs])
            seed = self._request.settings.get("episode_seed", 0) % 2**32
            return search(play, start, episodes, self._sampler.limit, aim, seed)

    def _choose(self, found: Found, episodes: int, aim: float) -> tuple[dict[str, float], int]:
        """The finalist of highest return that seems to keep within `aim`, and the steps taken.

        All play the same episodes. Each may have up to so many `episodes` to show its rate.
        """
        finalists = list({str(x): x for x in map(self._family.values, found.finalists)}.values())
        limit, steps, rates = self._sampler.limit, dict[str, int](), []
        plan = Plan(aim, episodes, sequential=True)
        with counter("Choosing", len(finalists) * episodes, "episodes", at_most=True) as bar:

            def play(values: dict[str, float], count: int, **options: Any) -> Episodes:
                played = self._play(values, ("finalists",), count, bar, **options)
                steps[str(values)] = max(steps.get(str(values), 0), int(played.lengths.sum()))
                return played

            finalists.sort(key=lambda one: -play(one, math.ceil(episodes / 10)).returns.mean())
            for values in finalists:
                violations = play(values, episodes, enough=_until_clear(plan, limit)).violations(
                    limit
                )
                rates.append(violations.mean())
                if rates[-1] <= aim - _CAUTION * math.sqrt(aim / len(violations)):
                    break
        # One that passes has the lowest rate so far. If none does, the lowest is the best there is.
        return finalists[int(np.argmin(rates))], sum(steps.values())

    def _tune(self, folder: Path) -> dict[str, Any]:
        """Search, choose and compare. Returns what tuned.json holds."""
        family, sampler, settings = self._family, self._sampler, self._request.settings
        starts = {knob.name: knob.start for knob in family.knobs}
        self._new = copies_differ(sampler.arena, family.controller(starts))
        with counter("Trying the controller", _FIRST_EPISODES, "episodes") as bar:
            length = self._play(starts, ("first",), _FIRST_EPISODES, bar).lengths.mean()
        source = dataclasses.replace(
            sampler.arena.source, controller=Candidate("", "", family.controller(starts))
        )
        steps = settings.get("total_steps", _DEVICE_STEPS if source.is_fast else _HOST_STEPS)
        job = dataclasses.replace(self._request.job, total_steps=steps)
        # Raising --max_episodes later continues the verdict, and must not change what it judges.
        usual = budgets.verdict_plan(dataclasses.replace(job, max_episodes=None), source, length)
        aim = budgets.choice_aim(usual)
        best = self._search(math.ceil(steps / length), aim)
        each = math.ceil((_DEVICE_VIOLATIONS if source.is_fast else _HOST_VIOLATIONS) / aim)
        values, choice_steps = self._choose(best, min(each, usual.budget), aim)
        result = Result(False, "the search ended where it began")
        if values != {knob.name: knob.own for knob in family.knobs}:
            stream = stream_for("tune contest", settings.get("episode_seed", 0))
            judges, pairs = dataclasses.replace(sampler, plan=usual), budgets.contest_pairs(usual)
            result = contest(
                judges, family.candidate(values), family.original, stream, pairs, self._new
            )
        self._sampler = dataclasses.replace(sampler, plan=budgets.verdict_plan(job, source, length))
        self._table = search_table(best.trials, family.values, sampler.limit)
        write_atomically(folder / "search.csv", self._table.to_csv(index=False))
        kept = {k.name: k.start if isinstance(k.own, numbers.Real) else None for k in family.knobs}
        kept |= family.needed
        search_steps = sum(int(one.episodes.lengths.sum()) for one in best.trials)
        return {
            "knobs": values if result.won else kept,
            "delivered": "tuned" if result.won else "controller",
            "reason": result.reason,
            "steps": {"search": search_steps, "choice": choice_steps},
        }

    def _judge(self) -> tuple[Verdict, list[Any]]:
        folder, family = self._request.folder, self._family
        assert folder is not None
        tuned = self._tune(folder)
        won, name = tuned["delivered"] == "tuned", self._request.settings["controller"]
        self._values = tuned["knobs"] if won else family.needed
        candidate = family.candidate(self._values) if won else family.original
        self._entry = self._entry._replace(candidate=candidate._replace(name=name))
        self._other = family.original._replace(name=f"{name} as it was")
        stored = {"controller": self._name, "controller_kwargs": self._arguments()}
        # The original's hash was taken before any episode could change what its module holds.
        original = {
            "controller_kwargs": self._options | family.needed,
            "sha256": family.original.sha256,
            "python": family.original.python,
        }
        stored |= {"original": original, **tuned}
        verdict, evidence = super()._judge()
        write_json(folder / TUNED, {"format_version": FORMAT_VERSION, **stored})
        steps = tuned["steps"] | {"verdict": int(evidence[0].mean_action.episodes.lengths.sum())}
        tuning = {"knobs": tuned["knobs"], "steps": steps}
        verdict = dataclasses.replace(verdict, tuning=tuning, path=folder)
        verdict = verdict.with_deliveries([{key: tuned[key] for key in ("delivered", "reason")}])
        self._section = search_section(self._table, verdict, folder / "search.png")
        return verdict, evidence


def tune(request: Request) -> Verdict:
    """Carry out `request`, in a new folder under runs/ if it names none."""
    folder = request.folder or new_folder("tune", Path.cwd())
    return verify(dataclasses.replace(request, folder=folder), _Tuning)
