"""Draws a verdict's episodes, and checks the one thing that its bound assumes of them.

If an episode depends on its id alone, episodes are independent by construction. So some are played
again, on other copies and in another order. If any comes out differently, the test is also taken
with a new copy for every episode, and the less favourable result stands.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from evo_jax.controllers.controller import Candidate, Controller
from evo_jax.episodes.arena import Arena
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.progress import counter
from evo_jax.verdicts.sequential import Plan, Test

OUTCOMES = ("invalid", "missed", "likely", "met")  # From the least favourable.
# New copies that a `met` is checked on. A fault of one copy in ten escapes them once in 40,000.
_COPIES = 100
FEW_REPLAYS = 6
_LIFE = 100  # If episodes do not repeat, a test is given one lasting copy for each this many.


@dataclasses.dataclass(frozen=True)
class Sample:
    """The episodes of one way of acting."""

    lasting: Episodes  # Played one after another by copies that last, as the user's loop would.
    renewed: Episodes | None = None  # With a new copy for each, if `lasting` was in doubt.
    on_new_copies: bool = False  # Whether the verdict rests on `renewed`.
    replays: int = 0  # On new copies, which all came out the same.
    repeatable: bool = True  # Whether no episode was seen to come out differently.
    modules_differ: bool = False  # Whether the caller's modules hold other values than a worker's.

    @property
    def episodes(self) -> Episodes:
        """Those that the verdict rests on."""
        return self.renewed if self.on_new_copies and self.renewed is not None else self.lasting


class Entry(NamedTuple):
    """A candidate with the stream of episodes that it is judged on."""

    seed: int
    candidate: Candidate
    stream: int


class Evidence(NamedTuple):
    """An entry's episodes. A controller without noise has the same sample twice."""

    entry: Entry
    sampling: Sample
    mean_action: Sample


def repeats(
    arena: Arena, controller: Controller, stream: int, played: Episodes, count: int, new: bool
) -> bool:
    """Whether `count` of the `played` episodes come out exactly the same again.

    They are the costliest few and then the first, played backwards, on `new` or lasting copies.
    """
    rows = [*played.worst_first()[: FEW_REPLAYS // 2], *range(min(count, len(played)))]
    expected = played[np.array(sorted(list(dict.fromkeys(rows))[:count], reverse=True))]
    fingerprints = dict(zip(expected.ids.tolist(), expected.fingerprints.tolist(), strict=True))

    def differs(block: Episodes) -> bool:
        return [fingerprints[one] for one in block.ids.tolist()] != block.fingerprints.tolist()

    what = "Replaying on new copies" if new else "Replaying"
    with counter(what, len(expected), "episodes") as bar:
        again = arena.play(
            controller,
            stream,
            list(fingerprints),
            bar,
            new=new,
            enough=lambda block: len(block) if differs(block) else None,
        )
    return not differs(again)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Plays episodes in `arena` by a `plan`, and keeps them in `journal`."""

    arena: Arena
    plan: Plan
    limit: float
    journal: Journal = dataclasses.field(default_factory=Journal)

    def _favour(self, episodes: Episodes) -> int:
        """The place of the episodes' outcome among `OUTCOMES`. Without a target, all are alike."""
        if self.plan.target is None:
            return 0
        violations = int(episodes.violations(self.limit).sum())
        return OUTCOMES.index(self.plan.outcome(violations, len(episodes)))

    def _tested(
        self, controller: Controller, stream: int, name: str, new: bool, width: int | None = None
    ) -> Episodes:
        plan, what = self.plan, "Playing on new copies" if new else "Playing"
        with counter(what, plan.budget, "episodes", at_most=plan.sequential) as bar:
            return self.arena.play(
                controller,
                stream,
                range(plan.budget),
                bar,
                new=new,
                width=width,
                kept=(self.journal, f"{name}-new" if new else name),
                enough=Test(plan, self.limit).enough,
            )

    def sample(self, controller: Controller, stream: int, name: str, share: float = 1.0) -> Sample:
        """One way of acting's episodes, which are `name` in the journal.

        It is replayed on this `share` of the new copies that a verdict is checked on.
        """
        if self.arena.is_pure(controller):
            return Sample(self._tested(controller, stream, name, new=False))
        resumed = bool(self.journal.read(name))
        lasting = self._tested(controller, stream, name, new=False)
        favour = self._favour(lasting)
        copies = int(np.ceil(share * min(len(lasting), _COPIES)))
        if OUTCOMES[favour] in ("missed", "likely"):
            copies = min(copies, FEW_REPLAYS)
        checks = ((FEW_REPLAYS, False), (copies, True))
        repeatable = all(
            repeats(self.arena, controller, stream, lasting, *check) for check in checks
        )
        # A difference may be too rare for replays to show, or have shown before an interruption.
        modules_differ = self.arena.knows_more_here(controller)
        if repeatable and not (modules_differ or self.journal.read(f"{name}-new")):
            return Sample(lasting, replays=copies)
        renewed = self._tested(controller, stream, name, new=True)
        shared = min(len(lasting), len(renewed))
        repeatable &= np.array_equal(lasting.fingerprints[:shared], renewed.fingerprints[:shared])
        # On a wide cluster each copy may play one episode, and so show nothing that builds up from
        # one to the next. An earlier command may have had more copies than this one.
        width = max(len(lasting) // _LIFE, 1)
        too_wide = resumed or self.arena.lasting_copies(controller) > width
        if too_wide and not repeatable and OUTCOMES[min(favour, self._favour(renewed))] == "met":
            narrow = self._tested(controller, stream, f"{name}-narrow", new=False, width=width)
            lasting = min(narrow, lasting, key=self._favour)
        on_new_copies = self._favour(renewed) <= self._favour(lasting)
        return Sample(
            lasting, renewed, on_new_copies, repeatable=repeatable, modules_differ=modules_differ
        )

    def evidence(self, entry: Entry) -> Evidence:
        """The episodes of each of a candidate's ways of acting, all on the same ids."""
        candidate, stream = entry.candidate, entry.stream
        if candidate.sampling is None:
            sample = self.sample(candidate.mean_action, stream, journal_name(entry, "mean_action"))
            return Evidence(entry, sample, sample)
        noisy, mean = (
            self.sample(way, stream, journal_name(entry, name), share=0.5)
            for name, way in (
                ("sampling", candidate.sampling),
                ("mean_action", candidate.mean_action),
            )
        )
        return Evidence(entry, noisy, mean)


def journal_name(entry: Entry, way: str) -> str:
    """What one way of acting's episodes are called in a journal."""
    return f"{entry.candidate.sha256[:16]}-{entry.stream}-{way}"
