"""Finds out whether a controller's actions depend on the clock, or on earlier episodes.

A simulation runs at another pace than the plant, so a verdict on such a controller says nothing.
"""

import contextlib
import copy
import functools
import time
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.controller import GiveUp, LiveController, StepInputs
from evo_jax.envs.live import numbers, own_copy
from evo_jax.envs.user.generators import seed_generators
from evo_jax.envs.user.trials import differ
from evo_jax.envs.workers.pulse import CONTROLLER, Hang, Pulse
from evo_jax.episodes.batches import instances
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import PlainLoop
from evo_jax.errors import RunError

READS_THE_CLOCK = (
    "The controller acts differently when the same observations come more slowly. It seems to read "
    "the clock, as simple-pid does unless it is given dt, and a simulation's pace is not the "
    "plant's. Give it the simulation's time step."
)
_STEPS = 200
# A slow replay skips the clock ahead at each step. For clocks that we cannot set, it also waits.
_SKIP_SECONDS, _WAIT_SECONDS, _WAITS = 10, 0.005, 8
_skipped = 0


def let_clock_skip(pulse: Pulse) -> None:
    """Put a clock in this worker that runs ahead, for the controller alone, once we skip it."""

    def ahead(real: Any, unit: int) -> Any:
        return real() + unit * _skipped * (pulse.owner == "controller")

    for name in ("time", "monotonic", "perf_counter"):
        for own, unit in ((name, 1), (f"{name}_ns", 10**9)):
            setattr(time, own, functools.partial(ahead, getattr(time, own), unit))


class _Listener:
    """Passes on the first steps of an episode to `controller`, and keeps what it was given."""

    def __init__(self, controller: LiveController) -> None:
        self._controller, self.noise_size = controller, controller.noise_size
        self.start, self.heard = controller.start, list[tuple[Any, StepInputs]]()

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        if len(self.heard) == _STEPS:
            raise GiveUp
        self.heard.append((own_copy(obs), cue._replace(mask=copy.deepcopy(cue.mask))))
        return self._controller.act(carry, obs, cue)


class Habits(NamedTuple):
    """What replaying one episode's observations to a controller has shown."""

    repeats: bool = True  # Whether it answers them alike every time. If not, the loop is spoilt.
    remembers: bool = False  # Whether only a new one does.
    reads_clock: bool = False
    shares_state: bool = False  # Whether its instances for a vector environment disturb each other.


def habits(seeds: Seeds, loop: PlainLoop) -> Habits:
    """Replay one episode's observations to the loop's controller, at full speed and slowly.

    One that is merely random answers them differently too, but not in one direction every time.
    """
    listener = _Listener(loop.controller)

    def actions(is_slow: bool, is_new: bool, seed: int) -> np.ndarray:
        global _skipped
        if is_new:
            loop.renew(seed, False)
        loop.pulse.beat(CONTROLLER)
        seed_generators([], seed)
        carry, taken = loop.controller.start(seed), [np.zeros(1)]
        for step, (obs, cue) in enumerate(listener.heard):
            _skipped += _SKIP_SECONDS * is_slow
            if is_slow and step < _WAITS:
                time.sleep(_WAIT_SECONDS)
            loop.pulse.beat(CONTROLLER, step)
            carry, action = loop.controller.act(carry, own_copy(obs), cue)
            taken.append(numbers(action))
        return np.concatenate(taken)

    def beside_others(seed: int) -> np.ndarray:
        """The same from an instance for a batch, after two that hear it forwards and backwards."""
        three = instances(loop.given, 3, loop.env)
        seed_generators([], seed)
        carries, taken = [one.start(seed) for one in three], [np.zeros(1)]
        for step in range(len(listener.heard)):
            loop.pulse.beat(CONTROLLER, step)
            for index, place in enumerate((-1 - step, step, step)):
                obs, cue = listener.heard[place]
                carries[index], action = three[index].act(carries[index], own_copy(obs), cue)
            taken.append(numbers(action))
        return np.concatenate(taken)

    def shares_state(is_new: bool) -> bool:
        alone = functools.partial(actions, False, is_new)
        try:
            return loop.plant.rules.width > 1 and differ(alone, beside_others)
        except Exception:
            return False  # It may have failed on an order of observations that never occurs.

    # A controller that fails here is reported by the episode in which it does so.
    with contextlib.suppress(RunError):
        loop.play(seeds, through=listener)
    with contextlib.suppress(Exception, Hang):
        if np.array_equal(actions(False, False, 0), actions(True, False, 0)):
            return Habits(shares_state=shares_state(False))
        quick, slow = (functools.partial(actions, is_slow, True) for is_slow in (False, True))
        return Habits(
            False, np.array_equal(quick(0), quick(0)), differ(quick, slow), shares_state(True)
        )
    return Habits(repeats=False)
