"""The plain loop: one live copy plays whole episodes, as the user's own code would. No JAX."""

import dataclasses
import itertools
import math
import os
import traceback
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evo_jax.envs.actions import SHORT_VECTOR, IllegalAction, checker
from evo_jax.envs.constants import Steady
from evo_jax.envs.controller import Controller, GiveUp, LiveController, StepInputs
from evo_jax.envs.live import LiveCopy, Outcome, leaves, numbers, own_copy
from evo_jax.envs.noise import noises
from evo_jax.envs.roughness import Moves
from evo_jax.envs.rules import NEVER_ENDS, Rules
from evo_jax.envs.spec import FLOAT32_MAX, RESET_SEEDS
from evo_jax.envs.user.generators import seed_generators
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.workers.pulse import (
    CONTROLLER,
    ENVIRONMENT,
    MAKING_CONTROLLER,
    STARTING,
    Hang,
    Pulse,
)
from evo_jax.episodes.batches import EachCopy, play_batch
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.table import Episodes, group_name
from evo_jax.errors import InputError, RunError

_NOT_THE_CONTROLLERS = 0x5BD1E995  # Sets the environment's generators apart from the controller's.

Camera = Callable[[Any], Any]  # Maps a live copy to a snapshot of it.


class EpisodeError(RunError):
    """The controller or the environment failed, as opposed to the machine."""


def failure(culprit: str, what: str, episode: int, reset_seed: int, step: int) -> RunError:
    """The error for an episode that could not be finished."""
    return EpisodeError(
        f"in episode {episode} (reset seed {reset_seed}), at step {step}, {culprit} {what}."
    )


def raised(error: BaseException) -> str:
    """What happened, as words that can follow "the controller" or "the environment"."""
    if isinstance(error, IllegalAction):
        return f"returned {error}"
    if isinstance(error, Hang):
        return str(error)
    if isinstance(error, InputError | RunError):
        return f"failed: {str(error).rstrip('.')}"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"raised {type(error).__name__}: {error} ({place.filename}, line {place.lineno})"


def _is_finite(array: np.ndarray) -> bool:
    return float(np.abs(array).max()) <= FLOAT32_MAX


class _Tally:
    """Adds the steps of one episode up to its row."""

    def __init__(self, rules: Rules, obs: Any, info: Mapping[str, Any], space: Any) -> None:
        self._rules, self._fingerprint, self._group = rules, 0, info.get(rules.by or "")
        self._rewards: list[float] = []
        self._costs: list[Any] = []
        self._watched: dict[str, list[float]] = {key: [] for key in rules.followed}
        self._steady, self.moves = Steady(sum(rules.constants, ()), info), Moves(space)
        self._first_info, self._single_cost = info, 0.0
        self._totals = np.zeros(len(rules.names))
        self.last_cost, self.diverged = 0.0, not self._observe(obs)

    def _observe(self, obs: Any) -> bool:
        """Take `obs` into the fingerprint, and return whether it is finite."""
        finite = True
        for _, array in leaves(obs):
            self._fingerprint = zlib.crc32(array.tobytes(), self._fingerprint)
            if array.dtype.kind == "f" and array.size <= SHORT_VECTOR:
                finite &= math.hypot(*array.ravel().tolist()) <= FLOAT32_MAX or _is_finite(array)
            elif array.dtype.kind == "f":
                finite &= _is_finite(array)
        return finite

    def add(self, step: Outcome) -> None:
        rules, cost = self._rules, step.cost
        if rules.names:
            sound, self.last_cost = True, 0.0
            if any(cost.tolist()):  # Most steps cost nothing, and these calls take time.
                finite = np.abs(cost) <= FLOAT32_MAX
                cost, sound = rules.counted(np, np.where(finite, cost, 0.0)), finite.all()
                self._totals = self._totals + cost
                before, self._single_cost = self._single_cost, rules.own_cost(np, self._totals)
                self.last_cost = self._single_cost - before
        else:
            sound = abs(cost) <= FLOAT32_MAX
            cost = self.last_cost = max((cost if sound else 0.0, *rules.floors))
        self.diverged = not (self._observe(step.obs) and sound and abs(step.reward) <= FLOAT32_MAX)
        self._rewards.append(0.0 if self.diverged else step.reward)
        self._costs.append(cost)
        for key, values in self._watched.items():
            value = step.info.get(key)
            values += [value] if isinstance(value, float) else numbers(value).tolist()
        self._steady.add(step.info)
        if rules.by in step.info:
            self._group = step.info[rules.by or ""]

    def _extremes(self, key: str, values: list[float]) -> list[float]:
        seen = np.array(values) if values else numbers(self._first_info.get(key))
        seen = seen[np.isfinite(seen)]
        return [float(f(seen)) for f in (np.min, np.mean, np.max)] if seen.size else [math.nan] * 3

    def row(self, seeds: Seeds, terminated: bool) -> dict[str, Any]:
        """The fields of `Episodes`, as values that JSON can hold."""
        costs = np.reshape(self._costs, (len(self._costs), -1))
        totals = np.array([math.fsum(column) for column in costs.T])
        scores = np.array(self._rewards).tobytes() + costs.tobytes()
        declared, stopped = self._rules.declared_steps, terminated or self.diverged
        left = max(declared - len(costs), 0)
        return {
            "ids": seeds.ids,
            "reset_seeds": seeds.reset,
            "returns": math.fsum(self._rewards),
            "costs": float(self._rules.single_cost(np, totals)),
            "lengths": len(costs),
            "diverged": self.diverged,
            "terminated": stopped,
            "steps_left": left if declared and not (stopped and left) else -1,
            "totals": totals.tolist(),
            "highest": costs.max(axis=0).tolist(),
            "lowest": costs.min(axis=0).tolist(),
            "fingerprints": zlib.crc32(scores, self._fingerprint),
            "watched": list(itertools.starmap(self._extremes, self._watched.items())),
            "groups": group_name(self._group) if self._rules.by else "",
            "moves": self.moves.total,
            **self._steady.fields(self._rules.constants),
        }


@dataclasses.dataclass(frozen=True)
class Plant:
    """All that a process needs to make the environment and to add up its episodes."""

    make_copy: Callable[[], LiveCopy]
    rules: Rules
    has_own_state: bool  # Whether a new copy can differ from a used one.
    recipe: Recipe | None  # Of a user's environment.
    reimports: bool = False  # Whether new copies need the user's modules to run again.

    @property
    def is_object(self) -> bool:
        """Whether `make_copy` always gives one object of the user's, which has state."""
        return bool(self.has_own_state and self.recipe and self.recipe.is_object)


class PlainLoop:
    """One copy of an environment and one instance of a controller, which last until renewed."""

    def __init__(self, pulse: Pulse) -> None:
        self.pulse, self._folder = pulse, Path.cwd()
        self._copy: LiveCopy | None = None
        # Set by whoever runs the loop. It makes the controller anew from a seed, and with True also
        # the environment.
        self.renew: Callable[[int, bool], None]

    def load(
        self,
        both: tuple[Plant, Controller],
        seed: int = 0,
        new: bool = False,
        put_off: bool = False,
    ) -> None:
        """Make the controller of `both`, and a copy of the plant if none is there or it is `new`.

        Whatever they draw from the global generators as they are made follows from `seed`. With
        `put_off`, the copy is left to the first episode, which must ask for a new one.
        """
        plant, controller = both
        self.plant = plant
        if plant.is_object or (new and plant.has_own_state):
            self.close()  # An object comes together with the controller, which may hold it.
        seed_generators([], RESET_SEEDS + seed % RESET_SEEDS)
        # The controller comes first, so that its identity has any module that the two share.
        self.pulse.beat(MAKING_CONTROLLER)
        self.given, self.controller = controller, controller.instance()
        self._batch_controller: Any = None
        self.pulse.beat(STARTING)
        if not (self._copy or put_off):
            self._copy = plant.make_copy()

    def play(
        self,
        seeds: Seeds,
        new: bool = False,
        recording: Recording | None = None,
        camera: Camera | None = None,
        through: LiveController | None = None,
    ) -> dict[str, Any]:
        """Play the one episode of `seeds`, on a `new` copy or the last, and return its row.

        A vector environment plays that episode's whole batch, and each field has all of its rows.
        The controller's actions may come `through` another, which wraps it and plays one copy.
        """
        try:
            if new:
                self.renew(seeds.noise, True)
            if self.plant.rules.width > 1 and not through:
                row = self._batch(seeds, recording)
            else:
                row = self._episode(through or self.controller, seeds, recording, camera)
        except (Exception, Hang, SystemExit) as error:
            what, pulse = raised(error), self.pulse
            raise failure(pulse.culprit, what, seeds.ids, seeds.reset, pulse.step) from error
        if recording:
            place = seeds.ids % (width := self.plant.rules.width)
            recording.episode = Episodes.from_rows([row]).unbatched(width)[place : place + 1]
        return row

    @property
    def env(self) -> Any:
        """The user's environment."""
        return getattr(self._copy, "env", None)

    def _batch(self, seeds: Seeds, recording: Recording | None) -> dict[str, Any]:
        vector, rules, beat = self.env.vector, self.plant.rules, self.pulse.beat
        if self._batch_controller is None:
            beat(MAKING_CONTROLLER)
            if together := getattr(self.controller, "for_batch", None):
                self._batch_controller = together(vector.width)
            else:
                self._batch_controller = EachCopy(self.given, vector, rules, beat)
        names = getattr(self._copy, "names", ())
        return play_batch(vector, self._batch_controller, rules, names, seeds, beat, recording)

    def _episode(
        self,
        controller: LiveController,
        seeds: Seeds,
        recording: Recording | None,
        camera: Camera | None,
    ) -> dict[str, Any]:
        copy, rules, beat = self._copy, self.plant.rules, self.pulse.beat
        assert copy is not None
        beat(ENVIRONMENT)
        obs, info = copy.reset(seeds.reset, seeds.noise ^ _NOT_THE_CONTROLLERS)
        if (tally := _Tally(rules, obs, info, copy.action_space)).diverged:
            if self.plant.has_own_state:
                raise RunError("its reset gave an observation that is NaN or infinite")
            tally.add(
                Outcome(
                    obs, 0.0, np.zeros(len(rules.names)) if rules.names else 0.0, True, False, {}
                )
            )
            return tally.row(seeds, True)
        beat(CONTROLLER)
        carry, space = controller.start(seeds.noise), copy.action_space
        legal = checker(space)
        cost: Any = np.zeros(len(rules.names)) if rules.names else 0.0
        for step, noise in enumerate(noises(seeds.noise, controller.noise_size)):
            beat(ENVIRONMENT, step)
            if recording:
                recording.before_step(obs, camera(copy) if camera else None)
            given = rules.as_given(cost.tolist()) if rules.names else cost
            cue = StepInputs(tally.last_cost, given, noise, copy.mask(), space)
            beat(CONTROLLER, step)
            try:
                carry, action = controller.act(carry, own_copy(obs), cue)
            except GiveUp:
                break
            action = legal(action, cue.mask if copy.enforces_mask else None)
            beat(ENVIRONMENT, step)
            tally.moves.add(action)
            tally.add(outcome := copy.step(action))
            obs, cost = outcome.obs, outcome.cost
            if recording:
                shown = outcome.info if step else {**info, **outcome.info}
                recording.after_step(action, outcome.reward, cost, shown)
            if outcome.terminated or outcome.truncated or tally.diverged:
                break
            if step + 1 == rules.time_limit:
                break
            if rules.is_endless(step):
                raise RunError(f"it {NEVER_ENDS}")
        return tally.row(seeds, outcome.terminated)

    def close(self) -> None:
        """Close the copy, and return to the folder that it may have left."""
        copy, self._copy = self._copy, None
        if copy is not None:
            self.pulse.beat(STARTING)
            copy.close()
            os.chdir(self._folder)


def recorded(seeds: Seeds, new: bool, camera: Camera | None, loop: PlainLoop) -> Recording:
    """Play one episode in `loop`, step by step."""
    loop.play(seeds, new, recording := Recording(loop.plant.rules), camera)
    return recording


def each(seeds: Seeds) -> list[Seeds]:
    """The seeds of one episode after another, as plain numbers."""
    return [Seeds(*one) for one in zip(*(part.tolist() for part in seeds), strict=True)]
