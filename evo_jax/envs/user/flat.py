"""A user's Gymnasium environment as training sees it: flat vectors in and out. No JAX."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from evo_jax.envs.actions import IllegalAction
from evo_jax.envs.controller import python_in
from evo_jax.envs.corrected import Follower
from evo_jax.envs.live import numbers
from evo_jax.envs.masks import Masks, check_discrete_size
from evo_jax.envs.rules import Rules
from evo_jax.envs.spaces import flat_actions
from evo_jax.envs.spec import FLOAT32_MAX, RESET_SEEDS, Spec
from evo_jax.envs.structure import Leaf, Structure, flatten, parts, unflatten
from evo_jax.envs.user.checks import checked_spec, declared_symmetry, layers
from evo_jax.envs.user.copies import deep_copy
from evo_jax.envs.user.endings import declared_limit
from evo_jax.envs.user.generators import GlobalGenerators, seed_generators
from evo_jax.envs.user.plain import PlainCopy, bounded_action_space
from evo_jax.envs.user.trials import differ
from evo_jax.errors import InputError, RunError

# float32 keeps too little of an entry that lies this many standard deviations from zero.
_FAR_FROM_ZERO = 1e5
_NOT_THE_ENVIRONMENTS = 0x5BD1E995  # Sets a controller's seed apart from the reset's.


def _observation_structure(space: Any) -> Structure:
    leaves = []
    for path, part in parts(space):
        if getattr(part, "shape", None) is None:
            raise InputError(
                f"the environment's observations hold a {type(part).__name__}, which has no fixed "
                "size. Use Box, Discrete, and Dict or Tuple spaces of them."
            )
        classes = int(part.n) if part.shape == () and hasattr(part, "n") else 0
        check_discrete_size(classes, "observations")
        leaves.append(
            Leaf(path, part.shape, classes, int(getattr(part, "start", 0) if classes else 0))
        )
    return tuple(leaves)


def flat_spec(env: Any) -> Spec:
    """The environment's `Spec`, or an `InputError` if a policy of ours cannot have its spaces."""
    low, high, actions = flat_actions(bounded_action_space(env))
    return checked_spec(
        _observation_structure(env.observation_space),
        low,
        high,
        declared_limit(env),
        declared_symmetry(layers(env)),
        actions,
    )


def flat_observation(spec: Spec, obs: Any) -> Any:
    """One observation as a vector, in its own precision."""
    return flatten(np, spec.observation_structure, obs)


def observation_offset(observations: np.ndarray) -> tuple[float, ...]:
    """What to subtract from `observations` [n, size] before float32 holds them, if anything.

    A map coordinate, say, would lose its variation to rounding. An entry that is near zero, or that
    varies by no more than its own rounding, is left as it is.
    """
    observations = np.where(np.abs(observations) <= FLOAT32_MAX, observations, 0.0)
    size, spread = np.abs(observations).mean(axis=0), observations.std(axis=0)
    in_float32 = (observations.astype(np.float32) == observations).all(axis=0)
    rounding = size * np.where(in_float32, 1e-7, 1e-12)
    far = (size > np.maximum(_FAR_FROM_ZERO * spread, 10)) & (spread > rounding)
    offset = np.where(far, observations.mean(axis=0).astype(np.float32), 0)
    return tuple(offset.tolist()) if far.any() else ()


@contextlib.contextmanager
def _blaming_the_controller() -> Iterator[None]:
    try:
        yield
    except IllegalAction as error:
        raise RunError(f"the controller returned {error}") from error
    except Exception as error:
        raise RunError(f"the controller raised {type(error).__name__}: {error}") from error


class FlatCopy:
    """One of training's copies. It has the global generators to itself while it steps."""

    def __init__(
        self, plain: Any, spec: Spec, uses_random: bool, rules: Rules, controller: Any
    ) -> None:
        """Wrap the `LiveCopy` that is `plain`.

        `uses_random` says that its steps draw from Python's `random`. For a correction,
        `controller` proposes each action.
        """
        self.plain, self.spec, self._rules = plain, spec, rules
        self._follower = Follower(controller, rules, plain.action_space) if controller else None
        self._proposal = np.zeros(0)
        dtypes = [np.dtype(box.dtype) for _, box in parts(plain.action_space)]
        self._dtype = np.result_type(*[one for one in dtypes if one.kind == "f"] or [float])
        self._masks = Masks(plain.action_space)
        self._low, self._high = np.array(spec.action_low), np.array(spec.action_high)
        self._watched, self._generators = (
            np.zeros(len(spec.watched)),
            GlobalGenerators(uses_random or bool(controller)),
        )

    def _report(self, obs: Any, cost: Any = 0.0, ended: bool = False) -> np.ndarray:
        """`obs` as a vector, followed by any mask and any controller's action.

        After an episode's end everything is allowed, and the controller is not asked again.
        """
        flat, spec = flat_observation(self.spec, obs), self.spec
        if not (spec.masked or self._follower):
            return flat
        flat, flags = np.array(flat, float), np.ones(spec.input_sizes.mask)
        ended |= bool(self._follower and self._follower.is_out_of_time)
        if not ended and np.isfinite(flat).all():
            mask = self.plain.mask()
            flags = self._masks.checked(mask) if spec.masked else flags
            if self._follower:
                with _blaming_the_controller():
                    action = self._follower.propose(obs, mask, cost)
                self._proposal = flatten(np, spec.action_structure, action)
        return np.hstack([flat, flags, self._proposal])

    def reset(self, seed: int) -> np.ndarray:
        """The first observation [reported size] of the episode that `seed` selects."""
        with self._generators:
            obs = self.plain.reset(seed)[0]
            if self._follower:
                self._proposal = self._low
                with _blaming_the_controller():
                    self._follower.start(seed ^ _NOT_THE_ENVIRONMENTS)
            return np.array(self._report(obs), float)

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        """The observation, reward, cost, terminated and truncated after `action` [action size]."""
        # The policy clips in float32, whose nearest number may lie outside a float64 bound.
        if self._dtype != np.float32:
            action = np.minimum(np.maximum(action, self._low), self._high)
        action, form = action.astype(self._dtype), self.spec.action_structure
        with self._generators:
            obs, reward, cost, *ends, info = self.plain.step(unflatten(form, action))
            obs = self._report(obs, cost, any(ends))
        cost = self._rules.counted(np, cost)
        if self.spec.watched:
            for index, key in enumerate(self.spec.watched):  # A missing key keeps its last value.
                if (values := numbers(info.get(key))).size:
                    self._watched[index] = np.nan_to_num(np.float32(values.mean()))
            cost = np.hstack([cost, self._watched])
        return obs, reward, cost, *ends


def step_rows(envs: Any, actions: np.ndarray, indices: list[int], spec: Spec) -> np.ndarray:
    """Step the `envs` at `indices`. Returns a row for each action, which `split_rows` reads."""
    size = spec.reported_size
    rows = np.zeros((len(actions), size + 3 + math.prod(spec.cost_shape)))
    for index in indices:
        row = rows[index]
        row[:size], row[size], row[size + 1 : -2], row[-2], row[-1] = envs[index].step(
            actions[index]
        )
    return rows


def numbered_copy(
    make_copy: Callable[[], Any],
    spec: Spec,
    uses_random: bool,
    rules: Rules,
    controller: Any,
    number: int,
) -> FlatCopy:
    """Training's copy `number`. What it draws as it is made is the same in any process.

    Where the user gave objects, the environment and the controller are copied together.
    """
    with GlobalGenerators(with_python=False):  # And not those of the copy that stepped last.
        seed_generators([], RESET_SEEDS + number)
        plain, copies = make_copy(), dict[int, Any]()
        if getattr(plain, "is_shared", False):
            env, copies = deep_copy(plain.env)
            plain = PlainCopy(env, plain.bounds, plain.names)
        if (python := python_in(controller)) and python.is_object:
            with contextlib.suppress(Exception):  # `check_followers` tells whether one will do.
                controller = copy.deepcopy(controller, copies)
        return FlatCopy(plain, spec, uses_random, rules, controller)


def check_followers(
    original: FlatCopy, first: FlatCopy, second: FlatCopy, steps: int, seeds: int
) -> None:
    """Refuse a controller that, in two of training's copies, does not act as in the `original`."""

    def followed(copies: list[FlatCopy], seed: int) -> np.ndarray:
        """What the last of `copies` reports, as all take turns to follow their controllers."""
        reports = [one.reset(seed + (one is not copies[-1])) for one in copies]
        seen = [reports[-1]]
        for _ in range(steps):
            steps_taken = [
                x.step(x.spec.split(r).proposal) for x, r in zip(copies, reports, strict=True)
            ]
            reports = [step[0] for step in steps_taken]
            if any(any(step[3:]) for step in steps_taken):
                break
            seen.append(reports[-1])
        return np.concatenate(seen)

    if differ(partial(followed, [original]), partial(followed, [second, first]), seeds):
        raise InputError(
            "copies of the controller do not act as it does alone. Training runs many side by "
            "side, so keep its state in a class with reset(), and let it read only the observation."
        )
