"""Draws a verdict's episodes, and checks the one thing that its bound assumes of them.

If an episode depends on its id alone, episodes are independent by construction. So some are played
again in another order: on the same copies, on new ones, and on the user's own objects. Where any
comes out differently the test is also taken there, and the least favourable result stands.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from evo_jax.controllers.identity import digest
from evo_jax.envs.controller import Candidate, Controller
from evo_jax.episodes.arena import LASTING, NEW, OWN, Arena
from evo_jax.episodes.ids import stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.table import Episodes
from evo_jax.logs import log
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

    tests: dict[str, Episodes]  # By the copies that they were played on. There is always LASTING.
    on: str = LASTING  # The one that the verdict rests on.
    replays: int = 0  # On new copies, which all came out the same.
    repeats_itself: bool = True  # Whether the lasting copies played the same episodes again.

    @property
    def lasting(self) -> Episodes:
        """Those that were played one after another, as in the user's own loop."""
        return self.tests[LASTING]

    @property
    def episodes(self) -> Episodes:
        """Those that the verdict rests on."""
        return self.tests[self.on]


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
    arena: Arena, controller: Controller, stream: int, played: Episodes, count: int, on: str
) -> bool:
    """Whether `count` of the `played` episodes come out exactly the same again.

    They are the costliest few and then the first, played backwards, `on` those copies. The first
    ones are each from a batch of their own.
    """
    firsts = range(0, len(played), arena.rules.width)[:count]
    rows = [*played.worst_first()[: FEW_REPLAYS // 2], *firsts]
    expected = played[np.array(sorted(list(dict.fromkeys(rows))[:count], reverse=True))]
    fingerprints = dict(zip(expected.ids.tolist(), expected.fingerprints.tolist(), strict=True))

    def differs(block: Episodes) -> bool:
        return [fingerprints[one] for one in block.ids.tolist()] != block.fingerprints.tolist()

    with counter(f"Replaying on {on} copies", len(expected), "episodes") as bar:
        again = arena.play(
            controller,
            stream,
            list(fingerprints),
            bar,
            on=on,
            enough=lambda block: len(block) if differs(block) else None,
        )
    return not differs(again)


def fairest_copies(arena: Arena, controller: Controller) -> str:
    """The copies on which to search or choose, so that the result suits more than one of them."""
    if arena.is_pure(controller):
        return LASTING
    if arena.modules_differ(controller) and arena.source.remakes:
        return OWN
    with counter("Comparing copies", FEW_REPLAYS, "episodes") as bar:
        played = arena.play(controller, stream := stream_for("copies"), range(FEW_REPLAYS), bar)
    others = (NEW, OWN) if arena.needs_own_check else (NEW,)
    differing = (
        on for on in others if not repeats(arena, controller, stream, played, FEW_REPLAYS, on)
    )
    return next(differing, LASTING)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Plays episodes in `arena` by a `plan`, and keeps them in `journal`."""

    arena: Arena
    plan: Plan
    journal: Journal = dataclasses.field(default_factory=Journal)

    @property
    def limit(self) -> float:
        """The limit on an episode's one cost."""
        return self.arena.source.limit

    def is_stale(self, controller: Controller, stream: int, name: str) -> bool:
        """Whether some of the episodes that the journal has as `name` now come out otherwise.

        They must do so in the same way twice, since a simulator may also draw without its seed.
        """
        lists = ((on, self.journal.read(f"{name}-{on}")) for on in (NEW, OWN, LASTING))
        on, blocks = next((pair for pair in lists if pair[1]), (LASTING, []))
        if not blocks:
            return False
        kept = Episodes.joined(blocks)
        rows = [*range(min(len(kept), FEW_REPLAYS))]
        # On a device, an episode in another lane may round differently.
        rows += [] if self.arena.is_pure(controller) else kept.worst_first()[:FEW_REPLAYS].tolist()
        with counter("Replaying kept episodes", 2 * len(rows), "episodes") as bar:
            again = functools.partial(self.arena.play, controller, stream, rows, bar, on=on)
            return not (now := again()).resembles(kept[np.array(rows)]) and now.resembles(again())

    def _favour(self, episodes: Episodes) -> int:
        """The place of the episodes' outcome among `OUTCOMES`. Without a target, all are alike."""
        if self.plan.target is None:
            return 0
        return OUTCOMES.index(self.plan.outcome(episodes.violations(self.limit)))

    def _tested(
        self, controller: Controller, stream: int, name: str, on: str, width: int | None = None
    ) -> Episodes:
        plan, what = self.plan, "Playing" if on == LASTING else f"Playing on {on} copies"
        with counter(what, plan.budget, "episodes", at_most=plan.sequential) as bar:
            return self.arena.play(
                controller,
                stream,
                range(plan.budget),
                bar,
                on=on,
                width=width,
                kept=(self.journal, name),
                enough=Test(plan, self.limit).enough,
            )

    def sample(self, controller: Controller, stream: int, name: str, share: float = 1.0) -> Sample:
        """One way of acting's episodes, which are `name` in the journal.

        It is replayed on this `share` of the new copies that a verdict is checked on.
        """
        arena, journal = self.arena, self.journal
        if self.is_stale(controller, stream, name):
            log.info("The kept episodes come out differently now, so they are played again.")
            journal.drop(name)
        resumed = bool(journal.read(f"{name}-{LASTING}"))
        tests = {LASTING: (lasting := self._tested(controller, stream, name, LASTING))}
        if arena.is_pure(controller):
            return Sample(tests)
        batches = -(-len(lasting) // arena.rules.width)
        copies = int(np.ceil(share * min(batches, _COPIES)))
        if OUTCOMES[self._favour(lasting)] in ("missed", "likely"):
            copies = min(copies, FEW_REPLAYS)
        same = functools.partial(repeats, arena, controller, stream, lasting)
        repeats_itself = same(FEW_REPLAYS, LASTING)
        # Copies of one live object are all alike, so that object itself gets the many replays.
        recipe = arena.source.recipe
        is_one = arena.needs_own_check and recipe and recipe.is_object and recipe.is_live
        new_replays, own_replays = (FEW_REPLAYS, copies) if is_one else (copies, FEW_REPLAYS)
        repeatable = repeats_itself and same(new_replays, NEW)
        is_own = not (arena.modules_differ(controller) and arena.source.remakes)
        is_own = is_own and (not arena.needs_own_check or same(own_replays, OWN))
        # A difference may have shown before an interruption.
        for on, is_same in ((NEW, repeatable), (OWN, is_own)):
            if not is_same or journal.read(f"{name}-{on}"):
                tests[on] = self._tested(controller, stream, name, on)
        if OWN in tests and np.array_equal(tests[OWN].fingerprints, lasting.fingerprints):
            del tests[OWN]  # Whatever the calling program has changed, it made no difference.
        # On a wide cluster each copy may play one episode, and so show nothing that builds up from
        # one to the next. An earlier command may have had more copies than this one.
        width = max(batches // _LIFE, 1)
        too_wide = resumed or arena.lasting_copies(controller) > width
        if too_wide and NEW in tests and OUTCOMES[min(map(self._favour, tests.values()))] == "met":
            narrow = self._tested(controller, stream, f"{name}-narrow", LASTING, width)
            tests[LASTING] = min(narrow, lasting, key=self._favour)
        worst = min(reversed(tests), key=lambda on: self._favour(tests[on]))
        return Sample(tests, worst, new_replays * (len(tests) == 1), repeats_itself)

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
    own = digest([entry.candidate.sha256, entry.candidate.arguments])
    return f"{own[:16]}-{entry.stream}-{way}"
