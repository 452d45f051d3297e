"""One call of `tune`: the search, the contest with the original, and the verdict."""

import dataclasses
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from evo_jax.commands import budgets
from evo_jax.commands.controllers import is_policy, refuse_flaws, tuned_in
from evo_jax.commands.requests import FORMAT_VERSION, TUNED, Request
from evo_jax.commands.tuning.knobs import Family, knobs_of
from evo_jax.commands.tuning.risk import Goal
from evo_jax.commands.tuning.search import Finalist, Search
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
from evo_jax.verdicts.sampling import FEW_REPLAYS, fairest_copies
from evo_jax.verdicts.verdict import Verdict

_SEARCH = "search.csv"
_HOST_STEPS, _DEVICE_STEPS = 100_000, 20_000_000
_FIRST_EPISODES = 4  # Of the original, which tell how long an episode is.
_TRIAL_EPISODES = 2 * FEW_REPLAYS + 8  # About so many have tried the user's code before the search.


def _comparable_returns(seen: list[Episodes], limit: float) -> np.ndarray:
    """The returns of knobs that did as well as the original, which `seen` begins with.

    The search replays episodes, so each counts once: as a violation, if it ever was one.
    """
    usual = np.median(seen[0].returns)
    played = Episodes.joined([one for one in seen if np.median(one.returns) >= usual])
    order = np.argsort(~played.violations(limit), kind="stable")
    return played.returns[order[np.unique(played.ids[order], return_index=True)[1]]]


def _described(finalist: Finalist, family: Family) -> dict[str, Any]:
    """The search's own figures of `finalist`, which claim nothing."""
    values, episodes = family.values(finalist.point), finalist.survey.episodes
    return {
        "knobs": values,
        "at_an_end": [one.name for one in family.knobs if one.is_at_an_end(values[one.name])],
        "episodes": len(episodes),
        "return": float(episodes.returns.mean()),
        "violation_rate": float(finalist.survey.violated.mean()),
        "roughness": episodes.roughness,
    }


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
        return self._sampler.is_stale(*self._kept(self._family.needed, range(_FIRST_EPISODES)))

    def _kept(self, values: dict[str, float], ids: Sequence[int]) -> tuple[Controller, int, str]:
        """The controller at `values`, the search's stream, and the name of `ids` in the journal."""
        stream = stream_for("search", self._request.test.episode_seed)
        return (
            self._family.controller(values),
            stream,
            f"{digest([values, str(ids)])[:16]}-{stream}",
        )

    def _sections(self) -> list[str]:
        return [self._section]

    def _play(self, values: dict[str, float], ids: Sequence[int], bar: tqdm) -> Episodes:
        """The search's episodes `ids`, with the knobs at `values`."""
        (controller, stream, name), sampler = self._kept(values, ids), self._sampler
        kept = sampler.journal, name
        return sampler.arena.play(controller, stream, ids, bar, on=self._on, kept=kept)

    def _search(self, steps: int, length: float, aim: float) -> tuple[Search, list[Episodes]]:
        """The finished search of so many `steps`, and all that each setting of the knobs played."""
        family, test, seen, has_failed = (
            self._family,
            self._request.test,
            dict[str, list[Episodes]](),
            False,
        )
        episodes = int(steps / length)
        log.info("Tuning %s, on about %s episodes.", family.described, f"{episodes:,}")
        with counter("Searching", episodes, "episodes", at_most=True) as bar:

            def play(point: np.ndarray | None, ids: Sequence[int]) -> Episodes | None:
                nonlocal has_failed
                try:
                    played = self._play(values := family.values(point), ids, bar)
                except EpisodeError as error:
                    if point is None:
                        raise
                    if not has_failed:
                        log.warning("With the knobs at %s, %s Such knobs rank last.", values, error)
                    has_failed = True
                    return None
                seen.setdefault(str(values), []).append(played)
                return played

            goal = Goal(self._sampler.arena.rules, self._sampler.limit, aim, test.max_roughness)
            start = np.array([knob.share(knob.start) for knob in family.knobs])
            (search := Search(play, goal, start, steps, length, test.episode_seed)).run()
        return search, list(map(Episodes.joined, seen.values()))

    def _tune(self, folder: Path, steps: int, length: float, aim: float) -> dict[str, Any]:
        """Search, and compare the best with the original. Returns what tuned.json keeps."""
        family, sampler = self._family, self._sampler
        tried = round(length * (_FIRST_EPISODES + _TRIAL_EPISODES * (not family.is_traced)))
        search, seen = self._search(max(steps - tried, 0), length, aim)
        table = search_table(search.trials, family.values)
        write_atomically(folder / _SEARCH, table.to_csv(index=False))
        values, best = family.needed, None
        if not (search.trials and (leader := search.leader)):
            result = Result(False, "--total_steps bought too few episodes for a search")
        elif leader.point is None:
            result = Result(False, "the search found nothing better")
            others = [one for one in search.finalists if one is not leader]
            best = min(others, key=search.standing, default=None)
        else:
            values, best = family.values(leader.point), leader
            challenger, most = family.candidate(values), self._request.test.max_roughness
            returns = _comparable_returns(seen, sampler.limit)
            # The contest plays the verdict's own episodes, which the journal keeps for it.
            given = self._entry.stream, self._on, returns, most
            result = contest(sampler, challenger, family.original, *given)
        choice_steps = search.steps - search.climbing_steps
        return {
            "knobs": values,
            "delivered": "tuned" if result.won else "controller",
            "reason": result.reason,
            "best": best and _described(best, family),
            "steps": {"search": tried + search.climbing_steps, "choice": choice_steps},
        }

    def _judge(self) -> Verdict:
        folder, family, settings = self._request.folder, self._family, self._request.settings
        assert folder is not None
        arena, first = self._sampler.arena, family.controller(family.needed)
        self._on = fairest_copies(arena, first)
        with counter("Trying the controller", _FIRST_EPISODES, "episodes") as bar:
            length = self._play(family.needed, range(_FIRST_EPISODES), bar).lengths.mean()
        source = dataclasses.replace(arena.source, controller=Candidate("", "", first))
        steps = settings.get("total_steps", _DEVICE_STEPS if source.is_fast else _HOST_STEPS)
        plan, aim = budgets.tuning_plan(self._request.test, steps, source, length)
        self._sampler = dataclasses.replace(self._sampler, plan=plan)
        # Raising --max_episodes later continues the verdict, and must not change what it judges.
        is_tuned = (folder / TUNED).exists() and (folder / _SEARCH).exists()
        tuned = read_json(folder / TUNED) if is_tuned else self._tune(folder, steps, length, aim)
        name = shown_path(settings["controller"])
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
        tuning = {"knobs": knobs, "best": tuned.get("best"), "steps": tuned["steps"]}
        write_json(folder / TUNED, stored | tuning | delivery)
        verdict_steps = int(verdict.evidence[0].mean_action.episodes.lengths.sum())
        tuning["steps"] = tuned["steps"] | {"verdict": verdict_steps}
        verdict = dataclasses.replace(verdict, tuning=tuning, path=folder)
        self._section = search_section(
            pd.read_csv(folder / _SEARCH), verdict, folder / "search.png"
        )
        return verdict


def tune(request: Request) -> Verdict:
    """Carry out `request`, in a new folder under runs/ if it names none."""
    folder = request.folder or new_folder("tune", Path.cwd())
    return verify(dataclasses.replace(request, folder=folder), _Tuning)
