"""Plays episodes in an engine's lanes, and hands them on in the order of their ids."""

import time
from collections.abc import Iterator

import jax
import numpy as np

from evo_jax.envs.actions import IllegalAction, legal
from evo_jax.envs.rules import ENDLESS, NEVER_ENDS, Rules
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import unflatten
from evo_jax.episodes.engines import Engine
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.lanes import Tally
from evo_jax.episodes.loop import Camera, failure
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.table import Episodes, group_name
from evo_jax.errors import RunError

_BLOCK_SECONDS = 0.1


def _rows(rules: Rules, seeds: Seeds, tally: Tally) -> Episodes:
    """The episodes that a finished `tally` [episodes] describes."""
    totals, watched = np.asarray(tally.totals, float), np.array(tally.watched, float)
    watched[..., 1] /= np.maximum(tally.lengths, 1)[:, None]
    groups = list(map(group_name, tally.groups)) if rules.by else np.zeros(len(totals), "U1")
    return Episodes(
        ids=seeds.ids,
        reset_seeds=seeds.reset,
        returns=np.asarray(tally.returns, float),
        costs=rules.single_cost(np, totals),
        lengths=np.asarray(tally.lengths),
        diverged=np.asarray(tally.diverged),
        terminated=np.asarray(tally.terminated),
        steps_left=np.full(len(totals), -1),
        totals=totals,
        highest=np.asarray(tally.highest),
        lowest=np.asarray(tally.lowest),
        fingerprints=np.asarray(tally.fingerprints),
        watched=np.where(np.isfinite(watched), watched, np.nan),
        groups=np.asarray(groups, str),
        constants=np.asarray(tally.constants),
        labels=np.zeros((len(totals), 0), "U1"),
        moves=np.asarray(tally.moves, float),
    )


class SideBySide:
    """Keeps the lanes of `engine` supplied with episodes."""

    def __init__(self, engine: Engine, spec: Spec, rules: Rules) -> None:
        self._engine, self._spec, self._rules = engine, spec, rules
        self._busy = np.zeros(engine.width, bool)
        self._places = np.zeros(engine.width, int)  # Of each lane's episode in the order.
        kinds = np.int64, np.int64, np.uint32
        self._seeds = Seeds._make(np.zeros(engine.width, kind) for kind in kinds)
        self._started = 0
        self._finished: list[tuple[np.ndarray, Episodes]] = []  # Each with its episodes' places.
        self._failures: dict[int, RunError] = {}  # By their places.

    def _start(self, seeds: Seeds) -> Seeds:
        """Start as many of `seeds` as there are free lanes, and return the others."""
        lanes = np.flatnonzero(~self._busy)[: len(seeds.ids)]
        if lanes.size:
            for own, given in zip(self._seeds, seeds, strict=True):
                own[lanes] = given[: lanes.size]
            self._places[lanes] = self._started + np.arange(lanes.size)
            self._started += lanes.size
            (wanted := np.zeros_like(self._busy))[lanes] = True
            self._engine.restart(wanted, self._seeds.reset.copy(), self._seeds.noise.copy())
            self._busy |= wanted
        return Seeds._make(part[lanes.size :] for part in seeds)

    def _failure(self, lane: int, tally: Tally) -> RunError:
        """Why the episode in `lane` cannot be finished."""
        where = self._seeds.ids[lane], self._seeds.reset[lane], int(tally.lengths[lane])
        if not tally.illegal[lane]:
            return failure("the environment", NEVER_ENDS, *where)
        action = np.asarray(self._engine.lanes.action)[lane]
        what = f"the illegal action {action}" + ", which action_masks() forbids" * self._spec.masked
        try:
            as_given = tuple(leaf._replace(dtype="") for leaf in self._spec.action_structure)
            legal(self._spec.action_space, unflatten(as_given, action))
        except IllegalAction as error:
            what = str(error)
        return failure("the controller", f"returned {what}", *where)

    def _collect(self) -> None:
        """Free the lanes whose episodes have ended or failed."""
        tally = jax.device_get(self._engine.lanes.tally)
        tally = Tally._make(field[: self._engine.width] for field in tally)
        failed = self._busy & (tally.illegal | self._rules.is_endless(tally.lengths - 1))
        if failed.any():
            lane = np.flatnonzero(failed)[self._places[failed].argmin()]
            self._failures[int(self._places[lane])] = self._failure(lane, tally)
        ended = np.flatnonzero(self._busy & ~tally.running & ~failed)
        if ended.size:
            seeds = Seeds._make(part[ended] for part in self._seeds)
            done = Tally._make(part[ended] for part in tally)
            self._finished.append((self._places[ended], _rows(self._rules, seeds, done)))
        self._busy &= tally.running & ~failed

    def _in_order(self, first: int) -> Episodes | None:
        """Take the finished episodes from the place `first` on, up to one that has not finished."""
        if not self._finished:
            return None
        places = np.concatenate([places for places, _ in self._finished])
        order = np.argsort(places)
        places, episodes = places[order], Episodes.joined([part for _, part in self._finished])
        count = int(np.sum(places == first + np.arange(len(places))))
        self._finished = [(places[count:], episodes[order[count:]])]
        return episodes[order[:count]] if count else None

    def play(self, batches: Iterator[Seeds]) -> Iterator[Episodes]:
        """Yield the episodes of `batches` in their order, whichever of them finish first.

        A failure is raised only once all the episodes before it have been yielded.
        """
        waiting, place, due = next(batches, None), 0, 0.0
        while waiting or self._busy.any():
            stop: BaseException | None = None
            try:
                while waiting and not self._failures and not self._busy.all():
                    waiting = self._start(waiting)
                    waiting = waiting if len(waiting.ids) else next(batches, None)
                waiting = None if self._failures else waiting
                self._engine.advance(until_half=waiting is not None)
                self._collect()
            except KeyboardInterrupt as interrupt:
                stop = interrupt
            if stop or not waiting or self._failures or time.monotonic() > due:
                if (block := self._in_order(place)) is not None:
                    place += len(block)
                    yield block
                    due = time.monotonic() + _BLOCK_SECONDS
                if stop := stop or self._failures.get(place):
                    raise stop

    def _lane_like(self, seeds: Seeds, earned: float) -> int:
        """The lane in which the episode of `seeds` comes nearest to the return `earned`.

        A compiled loop treats its last few lanes apart, and rounds a little differently there.
        """
        self._start(seeds)
        while np.asarray(self._engine.lanes.tally.running).any():
            self._engine.advance(until_half=False)
        self._busy[:], self._started = False, 0
        returns = np.asarray(self._engine.lanes.tally.returns)[: self._engine.width]
        return int(np.abs(returns - earned).argmin())

    def record(self, seeds: Seeds, camera: Camera | None, earned: float | None) -> Recording:
        """Play one episode step by step, which `earned` this return before, if that is known.

        `camera` is given its state, or the simulator.
        """
        engine, form = self._engine, self._spec.observation_structure
        seeds = Seeds._make(np.repeat(part, engine.width) for part in seeds)
        lane = 0 if earned is None or engine.width == 1 else self._lane_like(seeds, earned)
        self._start(seeds)
        recording, view = Recording(self._rules), engine.view(lane)[0]
        while np.asarray(engine.lanes.tally.running)[lane] and len(recording.rows) <= ENDLESS:
            obs = self._spec.split(np.asarray(engine.lanes.obs)[lane]).obs
            recording.before_step(unflatten(form, obs), camera and camera(view))
            engine.step()
            (view, info), lanes = engine.view(lane), engine.lanes
            action, reward, cost = (
                np.asarray(part)[lane] for part in (lanes.action, lanes.reward, lanes.cost)
            )
            recording.after_step(unflatten(self._spec.action_structure, action), reward, cost, info)
        self._busy[:], self._places[lane] = np.arange(engine.width) == lane, 0
        self._collect()
        if self._failures:
            raise self._failures[0]
        recording.episode = self._in_order(0)
        return recording
