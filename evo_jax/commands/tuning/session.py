"""One call of `tune`: the search, the choice, the contest with the original, and the verdict."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evo_jax.commands import budgets
from evo_jax.commands.controllers import is_policy, refuse_flaws, tuned_in
from evo_jax.commands.requests import FORMAT_VERSION, TUNED, Request
from evo_jax.commands.tuning.knobs import Family, knobs_of
from evo_jax.commands.tuning.search import Found, search
from evo_jax.commands.verification import Verification, found, verify
from evo_jax.controllers.identity import digest
from evo_jax.envs.controller import Candidate, Controller
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.loop import EpisodeError
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError
from evo_jax.files import read_json, shown_path, write_atomically, write_json
from evo_jax.logs import log
from evo_jax.progress import counter
from evo_jax.reports.search import search_section, search_table
from evo_jax.settings.objects import controller_name
from evo_jax.storage.resumable import new_folder
from evo_jax.verdicts.contest import Result, contest, deliver
from evo_jax.verdicts.sampling import fairest_copies
from evo_jax.verdicts.sequential import Plan, Test
from evo_jax.verdicts.verdict import Verdict

_SEARCH = "search.csv"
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
        self._name, self._options = (
            request.settings["controller"],
            request.settings.get("controller_kwargs", {}),
        )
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
        self._family = Family(
            given, self._options, knobs, arena.source, request.test.worker_timeout
        )
        refuse_flaws(arena, self._family.original)
        return 0, self._family.original

    def _is_stale(self) -> bool:
        return self._sampler.is_stale(*self._kept(self._starts, ("first",)))

    @property
    def _starts(self) -> dict[str, float]:
        return {knob.name: knob.start for knob in self._family.knobs}

    def _kept(self, values: dict[str, float], purpose: tuple) -> tuple[Controller, int, str]:
        """The controller at `values`, the stream for `purpose`, and their name in the journal."""
        stream = stream_for(*purpose, self._request.test.episode_seed)
        return self._family.controller(values), stream, f"{digest(values)[:16]}-{stream}"

    def _sections(self) -> list[str]:
        return [self._section]

    def _play(
        self, values: dict[str, float], purpose: tuple, count: int, bar: Any, **options: Any
    ) -> Episodes:
        """The first `count` episodes of the stream for `purpose`, with the knobs at `values`.

        A candidate that fails, or makes the environment fail, gets the worst episode there can be.
        """
        (controller, stream, name), sampler = self._kept(values, purpose), self._sampler
        try:
            played = sampler.arena.play(
                controller,
                stream,
                range(count),
                bar,
                on=self._on,
                kept=(sampler.journal, name),
                **options,
            )
        except EpisodeError as error:
            if purpose == ("first",):
                raise
            if not self._failures:
                log.warning("With the knobs at %s, %s Such candidates rank last.", values, error)
            self._failures += 1
            worst = {"returns": [np.nan], "costs": [np.inf], "diverged": [True], "lengths": [0]}
            return dataclasses.replace(
                self._seen[0][:1], **{k: np.array(v) for k, v in worst.items()}
            )
        self._seen.append(played)
        return played

    def _search(self, episodes: int, aim: float) -> Found:
        family = self._family
        kinds = (f"{knob.name} ({'whole' if knob.whole else 'real'})" for knob in family.knobs)
        log.info("Turning %s, on about %s episodes.", ", ".join(kinds), f"{episodes:,}")
        with counter("Searching", episodes, "episodes") as bar:

            def play(point: np.ndarray, generation: int, count: int) -> Episodes:
                return self._play(family.values(point), ("search", generation), count, bar)

            start = np.array([knob.start_share for knob in family.knobs])
            seed = self._request.test.episode_seed % 2**32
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

            finalists.sort(
                key=lambda one: np.nan_to_num(
                    -play(one, math.ceil(episodes / 10)).returns.mean(), nan=np.inf
                )
            )
            for values in finalists:
                violations = play(values, episodes, enough=_until_clear(plan, limit)).violations(
                    limit
                )
                rates.append(violations.mean())
                if rates[-1] <= aim - _CAUTION * math.sqrt(aim / len(violations)):
                    break
        # One that passes has the lowest rate so far. If none does, the lowest is the best there is.
        return finalists[int(np.argmin(rates))], sum(steps.values())

    def _tune(self, folder: Path, length: float, steps: int, usual: Plan) -> dict[str, Any]:
        """Search, choose and compare. Returns the best `knobs`, the result and the `steps`."""
        family, sampler, aim = self._family, self._sampler, budgets.choice_aim(usual)
        best = self._search(math.ceil(steps / length), aim)
        each = math.ceil((_DEVICE_VIOLATIONS if usual.first_look > 1 else _HOST_VIOLATIONS) / aim)
        values, choice_steps = self._choose(best, min(each, usual.budget), aim)
        result = Result(False, "the search ended where it began")
        if values != {knob.name: knob.own for knob in family.knobs}:
            stream = stream_for("tune contest", self._request.test.episode_seed)
            judges = dataclasses.replace(sampler, plan=usual)
            seen = np.concatenate([one.returns for one in self._seen])
            result = contest(
                judges, family.candidate(values), family.original, stream, self._on, seen
            )
        table = search_table(best.trials, family.values, sampler.limit)
        write_atomically(folder / _SEARCH, table.to_csv(index=False))
        search_steps = sum(int(one.episodes.lengths.sum()) for one in best.trials)
        return {
            "knobs": values,
            "delivered": "tuned" if result.won else "controller",
            "reason": result.reason,
            "steps": {"search": search_steps, "choice": choice_steps},
        }

    def _judge(self) -> Verdict:
        folder, family, settings = self._request.folder, self._family, self._request.settings
        assert folder is not None
        arena, first = self._sampler.arena, family.controller(self._starts)
        self._on, self._seen, self._failures = fairest_copies(arena, first), list[Episodes](), 0
        with counter("Trying the controller", _FIRST_EPISODES, "episodes") as bar:
            length = self._play(self._starts, ("first",), _FIRST_EPISODES, bar).lengths.mean()
        source = dataclasses.replace(arena.source, controller=Candidate("", "", first))
        steps = settings.get("total_steps", _DEVICE_STEPS if source.is_fast else _HOST_STEPS)
        usual, plan = (
            budgets.verdict_plan(settings["violation_target"], steps, most, source, length)
            for most in (None, settings.get("max_episodes"))
        )
        # Raising --max_episodes later continues the verdict, and must not change what it judges.
        is_tuned = (folder / TUNED).exists() and (folder / _SEARCH).exists()
        tuned = read_json(folder / TUNED) if is_tuned else self._tune(folder, length, steps, usual)
        self._sampler, name = (
            dataclasses.replace(self._sampler, plan=plan),
            shown_path(settings["controller"]),
        )
        self._other = family.original._replace(name=f"{name} as it was")

        def with_winner(won: list[bool]) -> Verdict:
            candidate = family.candidate(tuned["knobs"]) if won[0] else family.original
            self._entry = self._entry._replace(candidate=candidate._replace(name=name))
            return Verification._judge(self)

        verdict = deliver(
            [Result(tuned["delivered"] == "tuned", tuned["reason"])], with_winner, "tuned"
        )
        delivery, candidate = verdict.seeds[0].delivery, self._entry.candidate
        kept = {k.name: k.start if isinstance(k.own, numbers.Real) else None for k in family.knobs}
        knobs = tuned["knobs"] if delivery["delivered"] == "tuned" else kept | family.needed
        stored = {
            "format_version": FORMAT_VERSION,
            "controller": self._name,
            "controller_kwargs": candidate.arguments,
            "original": {"controller_kwargs": family.original.arguments},
            "identity": arena.identity_of(candidate),
        }
        write_json(folder / TUNED, stored | {"knobs": knobs, **delivery, "steps": tuned["steps"]})
        verdict_steps = int(verdict.evidence[0].mean_action.episodes.lengths.sum())
        tuning = {"knobs": knobs, "steps": tuned["steps"] | {"verdict": verdict_steps}}
        verdict = dataclasses.replace(verdict, tuning=tuning, path=folder)
        self._section = search_section(
            pd.read_csv(folder / _SEARCH), verdict, folder / "search.png"
        )
        return verdict


def tune(request: Request) -> Verdict:
    """Carry out `request`, in a new folder under runs/ if it names none."""
    folder = request.folder or new_folder("tune", Path.cwd())
    return verify(dataclasses.replace(request, folder=folder), _Tuning)
