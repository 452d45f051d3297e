"""The one way to play whole episodes, for any controller on any environment."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
from tqdm import tqdm

from evo_jax import machine
from evo_jax.algorithms.parts.policy import Policy
from evo_jax.algorithms.parts.targets.dial import at_position
from evo_jax.controllers.controller import Controller
from evo_jax.controllers.traced import Constant, Traced, as_candidate
from evo_jax.envs.source import Source
from evo_jax.episodes.engines import DeviceEngine, Engine, HostEngine
from evo_jax.episodes.hosts import NotPortable, ThisProcess, Workers, packed
from evo_jax.episodes.ids import Seeds, seeds_of, stream_for
from evo_jax.episodes.journal import Journal
from evo_jax.episodes.loop import Camera, Task
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.side_by_side import SideBySide
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError
from evo_jax.logs import log

_IDS_AT_ONCE = 2**14
_COMPARED = 6  # The episodes that both a cluster and this machine play.
_SLOW_STEP = 1e-4  # From this many seconds a step, a second worker repays its start.
_BATCHES = {"safety_gymnasium": 10, "mujoco": 50}  # The most environments of our own simulators.


class Arena:
    """Plays episodes of `source` by their ids.

    A controller that JAX can trace plays many side by side, on a JAX task or a simulator of ours.
    Anything else plays as the user's own loop would: one live copy in a process of its own.

    Args:
        source: the environment.
        workers: the number of those processes. By default one, or one a core for slow steps.
        timeout: the seconds that a step or a controller may take.
        watch: the keys of `info` whose extremes are kept.
        by: the key of `info` that names an episode's group.
        ray: the address of a Ray cluster, whose nodes then hold those processes.
    """

    def __init__(
        self,
        source: Source,
        workers: int | None = None,
        timeout: float = 30.0,
        watch: tuple[str, ...] = (),
        by: str | None = None,
        ray: str | None = None,
    ) -> None:
        self.source, self.rules = source, dataclasses.replace(source.rules, watch=watch, by=by)
        is_fast = source.has_own_state and source.step_seconds < _SLOW_STEP
        local = None if ray else workers  # With a cluster, `workers` counts its processes.
        self._asked, self._workers = workers, local or (1 if is_fast else machine.cores())
        self._timeout = timeout + 10 * source.step_seconds
        self._hosts: dict[bool, ThisProcess | Workers] = {}  # By whether their copies are new.
        self._address = ray
        self._cluster: Any = None

    def is_pure(self, controller: Controller) -> bool:
        """Whether none of the user's Python code runs, so that an id alone decides an episode."""
        source = self.source
        # Under a correction, a simulator of ours on the host has made way for training's copies.
        side_by_side = source.pure is not None or not (source.has_own_state or source.controller)
        return isinstance(controller, Traced) and side_by_side

    def sampling(self, policy: Policy) -> Controller:
        """One seed's policy with its noise, together with any controller that it corrects."""
        candidate = as_candidate(policy, "", self.source)
        return candidate.sampling or candidate.mean_action

    def knows_more_here(self, controller: Controller) -> bool:
        """Whether the calling program has changed its modules in ways unknown to workers."""
        return not self.is_pure(controller) and self._host(controller, new=False).modules_differ

    def lasting_copies(self, controller: Controller) -> int:
        """The number of plain loops that share the episodes of `controller`."""
        return self._host(controller, new=False).count

    def _side_by_side(self, controller: Any, episodes: int) -> SideBySide:
        source = self.source
        engine: Engine
        if source.pure is not None:
            engine = DeviceEngine(source.pure, self.rules, controller)
        else:
            assert source.simulator is not None
            rounds = -(-episodes // _BATCHES[source.backend])
            engine = HostEngine(source.simulator, -(-episodes // rounds), self.rules, controller)
        return SideBySide(engine, source.spec, self.rules)

    def _host(self, controller: Controller, new: bool) -> Any:
        """What plays `controller` on `new` copies or on lasting ones, ready to do so."""
        if self._address is None or (new and self.knows_more_here(controller)):
            return self._local_host(controller, new)
        from evo_jax.episodes.ray_cluster import Cluster

        is_first = self._cluster is None
        self._cluster = cluster = self._cluster or Cluster(
            self._address, self._task, self._timeout, self._asked, self.source.remakes
        )
        cluster.load(controller)
        if is_first and not cluster.modules_differ:
            self._compare_with_cluster(controller)
        return cluster

    def _compare_with_cluster(self, controller: Controller) -> None:
        """Refuse any node whose simulator is not this machine's, as far as a few episodes show."""
        (seeds,) = self._seeds(stream_for("cluster"), range(_COMPARED))

        def played_here() -> Episodes:
            host = self._local_host(controller, new=True)
            with contextlib.closing(self._hosts.pop(True)):
                return Episodes.joined(list(host.play(iter([seeds]), True)))

        here, again = played_here(), functools.cache(played_here)

        def refuse() -> None:
            # Episodes that do not even repeat here say nothing of the cluster.
            if here.resembles(again()):
                raise InputError(
                    "the same episodes come out differently on the Ray cluster than on this "
                    "machine. Give all its nodes the same packages, data files and environment "
                    "variables, or run this command on one of them."
                )

        self._cluster.require(seeds, here, refuse)

    def prepare(self, controller: Controller) -> None:
        """Bring up any cluster now, so that one that cannot play `controller` is refused early."""
        if self._address and self.is_pure(controller):
            log.info("Episodes in JAX are played on this machine. The Ray cluster is not needed.")
        elif self._address:
            self._host(controller, new=False)

    def _local_host(self, controller: Controller, new: bool) -> ThisProcess | Workers:
        """The plain loops for `new` copies or for lasting ones, ready to play `controller`.

        New copies are made in this process if a program or a notebook called us. It may have
        changed a module's settings, which a worker would not know of.
        """
        single_use = new and not self.source.remakes
        here = new and not single_use and not (machine.is_command and self._workers > 1)
        try:
            if new not in self._hosts:
                self._hosts[new] = (
                    ThisProcess(self._task, self._timeout)
                    if here
                    else Workers(packed(self._task), self._timeout, self._workers, single_use)
                )
            self._hosts[new].load(controller)
        except NotPortable as error:
            self._do_without_workers(error)
            self._hosts[new].load(controller)
        return self._hosts[new]

    @property
    def _task(self) -> Task:
        assert self.source.make_copy is not None
        return Task(self.source.make_copy, self.rules, self.source.has_own_state)

    def _do_without_workers(self, error: NotPortable) -> None:
        if self._address:
            raise error
        if (self._asked or 1) > 1:
            raise InputError(
                f"the episodes cannot be played in workers: {error}\nDefine the environment and "
                "the controller in a module of their own, or use --workers=1."
            ) from None
        log.info("The episodes are played in this process. In a worker, %s", error)
        self.close()
        self._hosts = dict.fromkeys((False, True), ThisProcess(self._task, self._timeout))

    def _seeds(self, stream: int, ids: Sequence[int]) -> Iterator[Seeds]:
        for first in range(0, len(ids), _IDS_AT_ONCE):
            part = ids[first : first + _IDS_AT_ONCE]
            if isinstance(part, range):
                part = np.arange(part.start, part.stop, part.step)  # type: ignore[assignment]
            yield seeds_of(stream, part, self.source.reset_seeds)

    def blocks(
        self,
        controller: Controller,
        stream: int,
        ids: Sequence[int],
        new: bool = False,
        width: int | None = None,
    ) -> Iterator[Episodes]:
        """Yield the episodes `ids` of `stream` in that order, some at a time, as they finish.

        `new` and `width` are as in `play`.
        """
        if not len(ids):
            return
        if self.is_pure(controller):
            yield from self._side_by_side(controller, len(ids)).play(self._seeds(stream, ids))
            return
        try:
            yield from self._host(controller, new).play(self._seeds(stream, ids), new, width)
        except NotPortable as error:  # It comes before any episode has finished.
            self._do_without_workers(error)
            yield from self._host(controller, new).play(self._seeds(stream, ids), new, width)

    def play(
        self,
        controller: Controller,
        stream: int,
        ids: Sequence[int],
        bar: tqdm,
        *,
        new: bool = False,
        width: int | None = None,
        kept: tuple[Journal, str] | None = None,
        enough: Callable[[Episodes], int | None] = lambda _: None,
    ) -> Episodes:
        """Play the episodes `ids` of `stream`, and count them on `bar`.

        Args:
            controller: who acts.
            stream: from `stream_for`.
            ids: which episodes, and in which order.
            bar: shows the progress.
            new: whether each one gets a new copy of the environment and of the controller.
            width: the most plain loops that may share them. By default all do.
            kept: a journal and a name in it, for ids that count up from 0. Episodes that it holds
                are not played again, and the others are added to it.
            enough: is given each next block of episodes. To stop, it returns how many of that
                block are needed.
        """
        journal, name = kept or (Journal(), "")
        taken: list[Episodes] = []
        count = 0

        def take(block: Episodes) -> bool:
            nonlocal count
            needed = enough(block := block[: len(ids) - count])
            taken.append(block[:needed])
            count += len(taken[-1])
            return needed is not None or count == len(ids)

        done = any(map(take, journal.read(name)))
        if not bar.disable:  # As it is with TQDM_DISABLE set.
            bar.initial, bar.n, bar.last_print_n = (
                n + count for n in (bar.initial, bar.n, bar.last_print_n)
            )
        with contextlib.closing(
            self.blocks(controller, stream, [] if done else ids[count:], new, width)
        ) as blocks:  # type: ignore[type-var]
            for block in blocks:
                journal.add(name, block)
                done = take(block)
                bar.update(len(taken[-1]))
                if done:
                    break
        return Episodes.joined(taken)

    def record(
        self,
        controller: Controller,
        stream: int,
        episode: int,
        new: bool = False,
        camera: Camera | None = None,
        earned: float | None = None,
    ) -> Recording:
        """Play one episode step by step. `camera` takes a snapshot before each step.

        `earned` is the return that it had before, if that is known.
        """
        (seeds,) = self._seeds(stream, [episode])
        if self.is_pure(controller):
            return self._side_by_side(controller, 1).record(seeds, camera, earned)
        return self._local_host(controller, new).record(seeds, new, camera)

    def close(self) -> None:
        """Close every copy, and end the workers. Later episodes start new ones."""
        cluster, self._cluster = self._cluster, None
        if cluster:
            cluster.close()
        while self._hosts:
            self._hosts.popitem()[1].close()


def compile_ahead(source: Source, shapes: Policy, watch: tuple[str, ...]) -> None:
    """Compile what a verdict on a policy of these `shapes` will run, for a task on `jax`."""
    if not source.is_fast or source.runs_on != "cpu":
        return
    policy = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    policy = at_position(policy, 0.0) if policy.has_dial else policy
    assert source.pure is not None
    rest = Constant(np.array(source.spec.action_low, np.float32), source.spec)
    arena = Arena(source, watch=watch)
    for controller in (cast(Traced, arena.sampling(policy)), rest):
        engine = DeviceEngine(source.pure, arena.rules, controller)
        engine.restart(*(np.zeros(engine.width, kind) for kind in (bool, np.int32, np.uint32)))
        engine.step()
