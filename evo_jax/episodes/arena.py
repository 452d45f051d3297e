"""The one way to play whole episodes, for any controller on any environment."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
from tqdm import tqdm

from evo_jax import machine
from evo_jax.algorithms.common.policy import Policy
from evo_jax.algorithms.targets.dial import at_position
from evo_jax.controllers import identity
from evo_jax.controllers.traced import Constant, Traced, as_candidate
from evo_jax.envs.controller import Candidate, Controller, python_in
from evo_jax.envs.findings import Findings
from evo_jax.envs.source import Source
from evo_jax.episodes import clock, probing
from evo_jax.episodes.batches import SHARES_STATE
from evo_jax.episodes.engines import DeviceEngine, Engine, HostEngine
from evo_jax.episodes.ids import Seeds, seeds_of, stream_for
from evo_jax.episodes.journal import EVERY_ID, Journal
from evo_jax.episodes.loop import Camera, EpisodeError, Plant, each, recorded
from evo_jax.episodes.processes import EnvironmentRaised, ThisProcess, Workers
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.side_by_side import SideBySide
from evo_jax.episodes.table import Episodes
from evo_jax.errors import InputError, RunError
from evo_jax.importing import module_files, object_name
from evo_jax.logs import log
from evo_jax.pickling import module_values, packed

# The copies that plain loops play on. Lasting ones play episode after episode in workers, as the
# user's own loop would. New ones are made for each episode. The user's own objects are those of the
# program that called us.
LASTING, NEW, OWN = "lasting", "new", "own"
_ENVIRONMENT = "environment"
_ONLY_ONCE = (
    "Your program has changed a value in one of your modules, which a worker would not see, and "
    "the environment cannot be made again in your own process. Pass the change in env_kwargs."
)
_IDS_AT_ONCE = 2**14
_COMPARED = 6  # The episodes that both a cluster and this machine play.
_SLOW_STEP = 1e-4  # From this many seconds a step, a second worker repays its start.
_BATCHES = {"safety_gymnasium": 10, "mujoco": 50}  # The most environments of our own simulators.


class Arena:
    """Plays episodes of `source` by their ids.

    A controller that JAX can trace plays many side by side, on a JAX task or a simulator of ours.
    Anything else plays as the user's own loop would: one live copy in a process of its own,
    which imports what has a name, and is sent a copy of what has none.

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
        is_fast = source.has_own_state and source.step_seconds * source.width < _SLOW_STEP
        self._asked, self._address = workers, ray  # With a cluster, `workers` counts its processes.
        self._count = 1 if ray else workers or (1 if is_fast else machine.cores())
        self._timeout = timeout + 10 * source.step_seconds
        assert source.make_copy is not None
        self._plant = Plant(source.make_copy, self.rules, source.has_own_state, source.recipe)
        self._here = ThisProcess(self._plant, self._timeout)
        self._workers: dict[str, Workers] = {}  # For lasting copies and for new ones.
        self._cluster: Any = None
        self._has_workers, self._has_played = True, machine.is_command
        # The last controller, and it packed with the plant.
        self._sent: tuple[Any, bytes] = None, b""
        self._loaded: set[str] = set()  # The controllers that a worker has made, by their keys.
        self._modules_differ = False
        self._habits: dict[str, clock.Habits] = {}
        # What has been opened so far, for the environment and for each controller's key.
        self.identities: dict[str, identity.Identity] = {}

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

    def modules_differ(self, controller: Controller) -> bool:
        """Whether the calling program's modules hold other values than a worker finds in them."""
        if not (machine.is_command or self.is_pure(controller)):
            self._local_host(controller, LASTING)
        return self._modules_differ and self._has_workers

    @property
    def needs_own_check(self) -> bool:
        """Whether a program called us, and no new copies are made in it to show what it holds."""
        elsewhere = self._plant.is_object or bool(self._address)
        return elsewhere and self._has_workers and self.source.remakes and not machine.is_command

    def _reimports(self, controller: Controller) -> bool:
        """Whether a module of the user's holds state, which only running it again renews."""
        recipe, python = self.source.recipe, python_in(controller)
        remembers = self._habits.get(_key(python), clock.Habits()).remembers
        named_env = self._plant.is_object and recipe and not recipe.is_live
        return bool(named_env or (python and python.name and (python.is_object or remembers)))

    def lasting_copies(self, controller: Controller) -> int:
        """The number of plain loops that share the episodes of `controller`."""
        return self._host(controller, LASTING).count

    def inspect(self, candidate: Candidate) -> Findings:
        """Try the user's code in `candidate` once, which also shows the files that it opens."""
        python, way = candidate.python, candidate.mean_action
        if (key := _key(python)) not in self._habits:
            self._habits[key] = clock.Habits()
            if python and python_in(way):
                (seeds,) = each(*self._seeds(stream_for("trial"), range(1)))
                host = self._local_host(python, LASTING)
                with contextlib.suppress(EpisodeError):  # The episode in which it fails will tell.
                    self._habits[key] = host.call(functools.partial(clock.habits, seeds))
                if not self._habits[key].repeats:
                    host.close()
                    self._sent = None, b""
            if self.is_pure(way) or not self._has_workers or (python and not python_in(way)):
                self._note(probing.identities(self.source, python, self._timeout), python)
        flaws = (clock.READS_THE_CLOCK,) * self._habits[key].reads_clock
        flaws += (SHARES_STATE,) * self._habits[key].shares_state
        flaws += (_ONLY_ONCE,) * (not self.source.remakes and self.modules_differ(way))
        return candidate.findings._replace(flaws=candidate.findings.flaws + flaws)

    def _note(self, opened: dict[str, identity.Identity], python: Any) -> None:
        for owner, more in opened.items():
            if key := _ENVIRONMENT if owner == _ENVIRONMENT else _key(python):
                self.identities[key] = identity.merged(self.identities.get(key, {}), more)

    def _identity(self, key: str, given: Any, *more: identity.Identity) -> identity.Identity:
        # A module that both need is opened for only the first.
        own = identity.of_files(module_files(given))
        return identity.merged(self.identities.get(key, {}), own, *more)

    def identity_of(self, candidate: Candidate) -> identity.Identity:
        """The files and packages of `candidate` so far, and whether it is `live`."""
        python = candidate.python
        found = self._identity(_key(python), python and python.given, candidate.opened)
        return found | {"live": bool(python and not python.name)}

    def environment_identity(self) -> identity.Identity:
        """The same for the environment. A built-in task has neither."""
        recipe = self.source.recipe
        # A package that the controller has imported first may serve the environment too.
        packages = {"packages": identity.merged(*self.identities.values())["packages"]}
        found = (
            self._identity(_ENVIRONMENT, recipe.given, packages) if recipe else identity.merged()
        )
        return found | {"live": bool(recipe and recipe.is_live)}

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

    def _host(self, controller: Controller, on: str) -> Any:
        """What plays `controller` `on` those copies, ready to do so."""
        if self._address is None or on == OWN:
            return self._local_host(controller, on)
        from evo_jax.episodes.ray_cluster import Cluster

        is_first = self._cluster is None
        self._cluster = cluster = self._cluster or Cluster(
            self._address, self._timeout, self._asked, self.source.remakes
        )
        cluster.load(self._packed(controller))
        if is_first:
            self._compare_with_cluster(controller)
        return cluster

    def _compare_with_cluster(self, controller: Controller) -> None:
        """Refuse any node whose simulator is not this machine's, as far as a few episodes show."""
        (seeds,) = self._seeds(stream_for("cluster"), range(_COMPARED))

        def played_here() -> Episodes:
            host = self._local_host(controller, NEW)
            with contextlib.closing(host):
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
            self._host(controller, LASTING)

    def _packed(self, controller: Controller) -> bytes:
        """The plant and `controller` in one piece, since either may hold the other."""
        if controller is not self._sent[0]:
            try:
                plant = dataclasses.replace(self._plant, reimports=self._reimports(controller))
                self._sent = controller, packed((plant, controller))
            except Exception as error:
                self._do_without_workers(f"it cannot be sent there ({error})")
        return self._sent[1]

    def _is_played_here(self, controller: Controller, on: str) -> bool:
        """A factory makes new copies in this process, which saves starting a worker for them."""
        remembers = self._habits.get(_key(python_in(controller)), clock.Habits()).remembers
        if on == NEW and self.source.remakes and not (self._address or self._plant.is_object):
            is_wanted = self._count == 1 or not machine.is_command
            return not self._has_workers or (is_wanted and not (remembers and machine.is_command))
        return on == OWN or not self._has_workers

    def _local_host(self, controller: Controller, on: str) -> ThisProcess | Workers:
        """The plain loops of this machine for those copies, ready to play `controller`."""
        sent = b"" if self._is_played_here(controller, on) else self._packed(controller)
        if self._is_played_here(controller, on):
            self._here.load(controller)
            return self._here
        if on not in self._workers:
            self._workers[on] = Workers(
                self._timeout,
                self._count,
                single_use=on == NEW and not self.source.remakes,
                on_opened=lambda opened: self._note(opened, python_in(self._sent[0])),
            )
        workers, key = self._workers[on], _key(python_in(controller))
        try:
            workers.load(sent)
        except RunError as error:
            if key in self._loaded:
                raise  # It has been made there before, so these arguments are to blame.
            self._do_without_workers(str(error))
            return self._local_host(controller, on)
        if not (key in self._loaded or machine.is_command):
            theirs = workers.call(lambda _: module_values())
            self._modules_differ |= any(theirs[k] != v for k, v in module_values(theirs).items())
        self._loaded.add(key)
        return workers

    def _do_without_workers(self, obstacle: str) -> None:
        if self._address or (self._asked or 1) > 1:
            raise InputError(
                f"the episodes cannot be played in workers: {obstacle}\nDefine the environment and "
                "the controller in a module of their own, or use --workers=1 and no --ray."
            ) from None
        log.info("The episodes are played in this process. In a worker, %s", obstacle)
        self.close()
        self._has_workers = False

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
        on: str = LASTING,
        width: int | None = None,
    ) -> Iterator[Episodes]:
        """Yield the episodes `ids` of `stream` in that order, some at a time, as they finish.

        `on` and `width` are as in `play`.
        """
        if not len(ids):
            return
        if self.is_pure(controller):
            yield from self._side_by_side(controller, len(ids)).play(self._seeds(stream, ids))
            return
        firsts, places = _in_batches(ids, size := self.rules.width)
        try:
            host = self._host(controller, on)
            for block in host.play(self._seeds(stream, firsts), on == NEW, width):
                self._has_played = True
                if size > 1:
                    rows = [
                        size * one + place for one in range(len(block)) for place in next(places)
                    ]
                    block = block.unbatched(size)[np.array(rows)]
                yield block
        except EnvironmentRaised as error:
            if self._has_played:
                raise
            self._do_without_workers(str(error))  # It may need what the calling program has set up.
            yield from self.blocks(controller, stream, ids, on, width)

    def play(
        self,
        controller: Controller,
        stream: int,
        ids: Sequence[int],
        bar: tqdm,
        *,
        on: str = LASTING,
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
            on: the copies of the environment and of the controller: `LASTING`, `NEW` or `OWN`.
            width: the most plain loops that may share them. By default all do.
            kept: a journal and a name in it. Episodes that it holds are not played again, and the
                others are added to it.
            enough: is given each next block of episodes. To stop, it returns how many of that
                block are needed.
        """
        journal, name = kept or (Journal(), "")
        name = f"{name}-{on}"
        # A journal may hold more of a test than is asked for now.
        every = EVERY_ID if ids == range(len(ids)) else ids
        taken: list[Episodes] = []
        count = 0

        def take(block: Episodes) -> bool:
            nonlocal count
            needed = enough(block := block[: len(ids) - count])
            taken.append(block[:needed])
            count += len(taken[-1])
            return needed is not None or count == len(ids)

        done = any(map(take, journal.read(name, every)))
        if not bar.disable:  # As it is with TQDM_DISABLE set.
            bar.initial, bar.n, bar.last_print_n = (
                n + count for n in (bar.initial, bar.n, bar.last_print_n)
            )
        with contextlib.closing(
            self.blocks(controller, stream, [] if done else ids[count:], on, width)
        ) as blocks:  # type: ignore[type-var]
            for block in blocks:
                journal.note(self.identities)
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
        on: str = LASTING,
        camera: Camera | None = None,
        earned: float | None = None,
    ) -> Recording:
        """Play one episode step by step. `camera` takes a snapshot before each step.

        `earned` is the return that it had before, if that is known.
        """
        (seeds,) = self._seeds(stream, [episode - episode % self.rules.width])
        seeds = seeds._replace(ids=np.array([episode]))
        if self.is_pure(controller):
            return self._side_by_side(controller, 1).record(seeds, camera, earned)
        return self._local_host(controller, on).call(
            functools.partial(recorded, each(seeds)[0], on == NEW, camera)
        )

    def close(self) -> None:
        """Close every copy, and end the workers. Later episodes start new ones."""
        cluster, self._cluster = self._cluster, None
        if cluster:
            cluster.close()
        while self._workers:
            self._workers.popitem()[1].close()
        self._here.close()


def _in_batches(ids: Sequence[int], width: int) -> tuple[Sequence[int], Iterator[list[int]]]:
    """The first id of each batch that the episodes `ids` lie in, and their places in each."""
    batches = functools.partial(itertools.groupby, ids, lambda one: one - one % width)
    places = ([one - first for one in own] for first, own in batches())
    if width == 1:
        return ids, places
    if isinstance(ids, range):
        return range(ids[0] - ids[0] % width, ids.stop, width), places
    return [first for first, _ in batches()], places


def _key(python: Any) -> str:
    """What a `PythonController`'s files are kept under, whatever its arguments are."""
    return (python.name or object_name(python.given)) if python else ""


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
