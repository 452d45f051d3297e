"""The transport to a Ray cluster. A place gets work only once it has shown that it plays alike."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from evo_jax.envs.workers.pool import START_SECONDS
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.ray_actor import Place, Setup, versions
from evo_jax.episodes.ray_connection import connected, own_code
from evo_jax.episodes.scheduler import MOST_LOSSES, Played, play_in_order
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError
from evo_jax.logs import log


class _Trial(NamedTuple):
    """Episodes that each place must play before any other, as the driver played them."""

    sent: Any
    seeds: Seeds
    expected: Episodes
    on_difference: Callable[[], None]


@dataclasses.dataclass(eq=False)
class _Slot:
    """An actor, which is `starting` until its versions and its trial have been checked."""

    actor: Any
    starting: Any
    tried: bool = False  # Whether it has been sent the trial.


class Cluster:
    """A `Transport` to `count` places of the cluster at `address`, by default one for each CPU."""

    batch_seconds, in_flight = 0.5, 2
    play = play_in_order

    def __init__(self, address: str, timeout: float, count: int | None, remakes: bool) -> None:
        self._address, self._timeout, self._remakes = address, timeout, remakes
        self._lost_trials = 0
        self._slots: list[_Slot] = []
        self._trial: _Trial | None = None
        self._loaded: tuple[Any, Any] = (None, None)
        with contextlib.ExitStack() as stack:
            self._ray = stack.enter_context(connected(address))
            self.count = count or max(int(self._ray.cluster_resources().get("CPU", 0)), 1)
            self._connection = stack.pop_all()

    def _new_slot(self) -> _Slot:
        actor = self._ray.remote(num_cpus=1)(Place).remote(self._setup)
        return _Slot(actor, actor.versions.remote())

    def places(self, wait: bool) -> list[_Slot]:
        """Check the places that have started, and return those that can play."""
        ray, deadline = self._ray, time.monotonic() + START_SECONDS
        while True:
            starting = {slot.starting: slot for slot in self._slots if slot.starting}
            for done in (
                ray.wait([*starting], num_returns=len(starting), timeout=0)[0] if starting else ()
            ):
                self._check(starting[done])
            if (ready := [slot for slot in self._slots if not slot.starting]) or not wait:
                return ready
            if any(slot.tried for slot in self._slots):  # Its worker has a timeout of its own.
                deadline = time.monotonic() + START_SECONDS
            elif time.monotonic() > deadline:
                raise RunError(
                    f"the Ray cluster at {self._address} had no free CPU for {START_SECONDS:g} s."
                )
            time.sleep(0.05)

    def _check(self, slot: _Slot) -> None:
        """Take a starting place's answer: first its versions, and then its trial."""
        try:
            answer = self._ray.get(slot.starting)
        except self._ray.exceptions.RayError as error:
            if "Traceback" in str(error):
                answer = {"evo-jax": f"a failure ({str(error).strip().splitlines()[-1]})"}
            else:  # Its node was lost, and nothing failed in it.
                answer = Played(None, None, lost=True)
        if not isinstance(answer, Played):
            self._check_versions(answer)
        elif answer.lost:
            self._lost_trials += slot.tried
            if self._lost_trials > MOST_LOSSES * self.count:
                raise RunError("the Ray cluster keeps losing its processes. Check their memory.")
            self._replace(slot)
            return
        elif answer.failure:
            raise RunError(*answer.failure.args)
        elif answer.episodes and self._trial:
            self._trial.on_difference()
        slot.starting = None  # Only now, so that a place that was refused stays refused.
        self._send_trial(slot)

    def _check_versions(self, theirs: dict[str, str]) -> None:
        for name, ours in self._versions.items():
            if theirs.get(name, ours) != ours:
                raise InputError(
                    f"a node of the Ray cluster has {theirs[name]} for {name}, and this machine "
                    f"has {ours}. Install the same versions on every node."
                )

    def _send_trial(self, slot: _Slot) -> None:
        if (trial := self._trial) and not (slot.tried or slot.starting):
            columns = [column.tolist() for column in trial.seeds]
            slot.starting = slot.actor.trial.remote(trial.sent, columns, trial.expected)
            slot.tried = True

    def require(self, seeds: Seeds, expected: Episodes, on_difference: Callable[[], None]) -> None:
        """Give no place work, now or later, until it has played `seeds`.

        If its episodes are not the `expected` ones, `on_difference` is called, and may raise.
        """
        self._trial = _Trial(self._loaded[1], seeds, expected, on_difference)
        for slot in self._slots:
            self._send_trial(slot)
        self.places(wait=True)

    def _replace(self, slot: _Slot) -> None:
        if slot in self._slots:
            self._ray.kill(slot.actor)
            self._slots[self._slots.index(slot)] = self._new_slot()

    def load(self, sent: bytes) -> None:
        """Get ready to play the plant and the controller that are packed together in `sent`."""
        if sent == self._loaded[0]:
            return
        self._loaded = sent, self._ray.put(sent)
        if self._slots:
            return
        folder, self._versions = str(Path.cwd()), versions()
        setup = Setup(self._timeout, self._remakes, folder, own_code())
        self._setup = self._ray.put(setup)
        self._slots = [self._new_slot() for _ in range(self.count)]
        log.info("Playing in %d places on the Ray cluster.", self.count)
        with contextlib.suppress(self._ray.exceptions.RayError):  # Playing will deal with a loss.
            found = self._ray.get(self.places(wait=True)[0].actor.obstacle.remote(self._loaded[1]))
            if found:
                raise InputError(
                    f"the episodes cannot be played on the cluster: {found}\nInstall what they "
                    "need on every node, and define them in modules of their own."
                )

    def submit(self, place: _Slot, batch: list[Seeds], new: bool) -> tuple[Any, _Slot]:
        columns = [list(column) for column in zip(*batch, strict=True)]
        return place.actor.play.remote(self._loaded[1], columns, new), place

    def finished(self, tickets: Collection[tuple[Any, _Slot]]) -> list[tuple[Any, Played]]:
        slots = dict(iter(tickets))  # They may be the keys of a dictionary.
        self._ray.wait([*slots], timeout=0.2)
        calls = self._ray.wait([*slots], num_returns=len(slots), timeout=0)[0]
        return [((call, slots[call]), self._outcome(call, slots[call])) for call in calls]

    def _outcome(self, call: Any, slot: _Slot) -> Played:
        try:
            return self._ray.get(call)
        except self._ray.exceptions.RayError:
            self._replace(slot)
            # Idle places may have gone with the same node. They must answer before they get work.
            for other in self._slots:
                other.starting = other.starting or other.actor.versions.remote()
            return Played(None, None, lost=True)

    def close(self) -> None:
        """End the places, and the connection if it is ours."""
        slots, self._slots = self._slots, []
        with self._connection:
            if closing := [slot.actor.close.remote() for slot in slots if not slot.starting]:
                self._ray.wait(closing, num_returns=len(closing), timeout=3.0)
            for slot in slots:
                self._ray.kill(slot.actor)
