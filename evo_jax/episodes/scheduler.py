"""Shares episodes out among plain loops elsewhere, and hands them on in order. Imports no JAX.

The loops are reached by a transport: processes on this machine, or places on a Ray cluster. An
episode whose place is taken away is played again under its own id.
"""

import heapq
import itertools
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import each, failure
from evo_jax.episodes.table import Episodes
from evo_jax.errors import RunError
from evo_jax.logs import log

MOST_LOSSES = 3
_MOST_AT_ONCE = 1000


class Played(NamedTuple):
    """The first of the episodes that were asked for, and what stopped the next, if anything did."""

    episodes: Episodes | None
    failure: RunError | None = None
    lost: bool = False  # Whether the process or its node was taken away, and did not itself fail.


class Transport(Protocol):
    """Reaches some places, each of which plays the batches that it is given in turn."""

    batch_seconds: float  # How long a batch should last, to be worth its messages.
    in_flight: int  # The batches that a place may hold, so that it need not wait for the next.

    def places(self, wait: bool) -> Sequence[Any]:
        """Those that can play now. With `wait`, give any that are starting the time to do so."""

    def submit(self, place: Any, batch: list[Seeds], new: bool) -> Any:
        """Have `place` play a `batch`, and return a ticket for the result."""

    def finished(self, tickets: Collection[Any]) -> list[tuple[Any, Played]]:
        """Wait briefly, and return the results of those `tickets` that have one."""


class _Batch(NamedTuple):
    """Consecutive episodes, the first of which has this `rank` in the order."""

    rank: int
    seeds: list[Seeds]
    losses: int = 0


def _settle(batch: _Batch, played: Played, results: dict, again: list[_Batch]) -> None:
    """Keep what was `played` of `batch`, and queue the rest `again` or note why it failed."""
    if done := len(played.episodes or ()):
        results[batch.rank] = played.episodes
    if not (rest := batch.seeds[done:]):
        return
    losses = 1 if done else batch.losses + 1
    if played.lost and losses <= MOST_LOSSES:
        log.warning("Episode %d was lost with its process, and is played again.", rest[0].ids)
        heapq.heappush(again, _Batch(batch.rank + done, rest, losses))
    else:
        cause = played.failure or failure("its node", f"was lost {losses} times", *rest[0][:2], 0)
        results[batch.rank + done] = RunError(*cause.args) if played.lost else cause


def play_in_order(
    transport: Transport, batches: Iterator[Seeds], new: bool, width: int | None = None
) -> Iterator[Episodes]:
    """Yield the episodes of `batches` in their order, whichever of them finish first.

    Each is played on a `new` copy or on its place's last, and at most `width` places play. A
    failure is raised only once all the episodes before it have been yielded.
    """
    unplayed = (seeds for batch in batches for seeds in each(batch))
    flying: dict[Any, tuple[Any, _Batch]] = {}  # The place and the batch of each ticket.
    again: list[_Batch] = []
    results: dict[int, Episodes | RunError] = {}  # By the rank of their first episode.
    sizes, held = defaultdict[Any, int](lambda: 1), defaultdict[Any, int](int)
    since: dict[Any, float] = {}  # When each place began its oldest batch.
    sent = rank = 0
    while True:
        has_failed = any(isinstance(result, RunError) for result in results.values())
        places = transport.places(wait=not flying)[:width]
        for depth, place in itertools.product(range(transport.in_flight), places):
            if held[place] > depth:
                continue
            if again:
                batch = heapq.heappop(again)
            elif has_failed or not (seeds := list(itertools.islice(unplayed, sizes[place]))):
                break
            else:
                batch, sent = _Batch(sent, seeds), sent + len(seeds)
            flying[transport.submit(place, batch.seeds, new)] = place, batch
            since[place] = since[place] if held[place] else time.monotonic()
            held[place] += 1
        if not flying:
            return
        for ticket, played in transport.finished(flying):
            place, batch = flying.pop(ticket)
            _settle(batch, played, results, again)
            # A batch at most doubles, since two that end together make the second look instant.
            share = max(((now := time.monotonic()) - since[place]) / transport.batch_seconds, 0.5)
            sizes[place] = min(max(int(len(batch.seeds) / share), 1), _MOST_AT_ONCE)
            since[place], held[place] = now, held[place] - 1
        blocks = []
        while isinstance(result := results.pop(rank, None), Episodes):
            blocks.append(result)
            rank += len(result)
        if blocks:
            yield Episodes.joined(blocks)
        if result is not None:
            raise result
