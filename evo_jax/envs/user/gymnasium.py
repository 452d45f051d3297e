"""Training's copies of a user's Gymnasium environment, in this process. Imports no JAX."""

import contextlib
import functools
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from evo_jax.envs.controller import python_in
from evo_jax.envs.user import trials
from evo_jax.envs.user.checks import (
    innermost,
)
from evo_jax.envs.user.copies import check_copies
from evo_jax.envs.user.flat import (
    FlatCopy,
    check_followers,
    numbered_copy,
    step_rows,
)
from evo_jax.envs.user.plain import PlainCopy
from evo_jax.envs.workers.pool import split_rows
from evo_jax.errors import InputError, blamed

if TYPE_CHECKING:
    from evo_jax.envs.source import Source


class GymnasiumSimulator:
    """A `Simulator` of copies of the environment of `source`, each with any controller's copy."""

    needs_its_thread = True  # A GL context or a database works only on the thread that made it.

    def __init__(self, source: "Source") -> None:
        assert source.recipe and source.make_copy
        self.source, self.spec, self.envs = source, source.spec, list[FlatCopy]()
        self._make_copy, self._unchecked = source.make_copy, not source.recipe.is_object
        self.controller: Any = source.controller and source.controller.mean_action
        self._flat_form = self.spec, source.trials.uses_random, source.rules, self.controller
        self._trial = source.trials.steps, source.reset_seeds
        # Makes the copy of a number, in any process.
        self.make_numbered = functools.partial(numbered_copy, source.make_copy, *self._flat_form)

    def check_object(self) -> None:
        """If the user gave one object, refuse it unless its copies act as it does."""
        if self.source.recipe and self.source.recipe.is_object:
            original = cast(PlainCopy, self._make_copy())
            original.may_fail = self.source.trials.may_fail
            with blamed("copying the environment (pass a function that makes one)"):
                check_copies(original, *self._trial)

    def check_controller(self) -> None:
        """Refuse a controller whose copies are false. Two copies must have been allocated."""
        if python := python_in(self.controller):
            with (
                blamed("the controller"),
                contextlib.closing(plain := cast(PlainCopy, self._make_copy())),
                python.left_as_it_was(plain.env),
            ):
                original = FlatCopy(plain, *self._flat_form)
                check_followers(original, self.envs[0], self.envs[1], *self._trial)

    def fits_side_by_side(self) -> bool:
        """Whether one process can hold two copies at once."""
        try:
            self._make_copies(2)
        except Exception:
            return False
        return True

    def _make_copies(self, size: int) -> None:
        while len(self.envs) < size:
            self.envs.append(self.make_numbered(len(self.envs)))
            self.envs[-1].plain.may_fail = self.source.trials.may_fail

    def allocate(self, size: int) -> None:
        with blamed("making copies of the environment (pass a function that makes one)"):
            self._make_copies(size)
            if len({id(innermost(one.plain.env)) for one in self.envs}) < size:
                raise InputError("the factory returned the same environment twice. Make a new one.")
            if self._unchecked and size > 1:
                pair, fix = (one.plain for one in self.envs[:2]), "Give each a world of its own."
                trials.check_apart(next(pair), next(pair), *self._trial, fix)
                self._unchecked = False

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        pairs = zip(ids, seeds.tolist(), strict=True)
        return np.array([self.envs[index].reset(seed) for index, seed in pairs])

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        indices = list(range(len(actions))) if ids is None else ids.tolist()
        return split_rows(step_rows(self.envs, actions, indices, self.spec), self.spec)

    def close(self) -> None:
        while self.envs:
            self.envs.pop().plain.close()
