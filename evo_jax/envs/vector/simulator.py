"""Training's view of a vector environment: one for each seed, in this process. Imports no JAX."""

import dataclasses
from typing import Any

import numpy as np

from evo_jax.envs.masks import Masks
from evo_jax.envs.rules import Rules
from evo_jax.envs.spec import FLOAT32_MAX, Spec
from evo_jax.envs.structure import flatten
from evo_jax.envs.user.generators import GlobalGenerators
from evo_jax.envs.user.recipe import Recipe
from evo_jax.envs.vector.stepping import Vector
from evo_jax.errors import InputError, RunError, blamed


class _Batch:
    """One seed's copies.

    No copy can wait while another restarts, and only the environment can end an episode. So an
    episode that has ended, or blown up, is reported as ended only once the next one begins. Until
    then it stands still, in steps with no reward and no cost. The learner sees those, but they are
    no part of its length.
    """

    def __init__(self, env: Any, spec: Spec, rules: Rules, names: tuple[str, ...]) -> None:
        self.vector, self._spec, self._rules, self._names = Vector(env), spec, rules, names
        self._masks, self._generators = Masks(spec.action_space), GlobalGenerators(True)

    def _reported(self, obs: Any, acts: np.ndarray) -> np.ndarray:
        """`obs` as vectors, followed by any masks. Only the copies in `acts` need one."""
        flat = np.asarray(flatten(np, self._spec.observation_structure, obs), float)
        if not self._spec.masked:
            return flat
        return np.hstack([flat, self._masks.of_batch(self.vector.masks, acts)])

    def start(self, seed: int) -> None:
        with self._generators:
            self.vector.reset(seed)
        self._live = np.ones(self.vector.width, bool)
        self._terminated, self._blown = ~self._live, ~self._live
        self._watched = np.zeros((self.vector.width, len(self._spec.watched)))
        self.next_obs = self._reported(self.vector.obs, self._live)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        vector, live, rules = self.vector, self._live, self._rules
        with self._generators:
            step = vector.step(vector.from_flat(self._spec, actions))
            cost = np.zeros((vector.width, max(len(rules.names), 1)))
            if live.any():
                given = vector.costs(step.info, live, rules.bounds, self._names)
                cost[live] = rules.counted(np, given)[live]
            for index, key in enumerate(self._spec.watched):  # A missing key keeps its last value.
                if (column := step.info.numbers(key))[0] is not None:
                    means = np.nan_to_num(np.float32(column[0].reshape(len(live), -1).mean(axis=1)))
                    np.copyto(self._watched[:, index], means, where=live & column[1])
            fresh = vector.restart()
        goes_on = live & ~(step.terminated | step.truncated)
        obs = self._reported(step.obs, goes_on)
        values = np.column_stack([obs, step.reward, cost])
        blown = live & ~(np.abs(values) <= FLOAT32_MAX).all(axis=1)
        self._terminated, self._blown = (
            self._terminated | live & step.terminated,
            self._blown | blown,
        )
        obs = np.where((live & ~blown)[:, None], obs, self.next_obs)
        reward = np.where(fresh & self._blown, np.nan, np.where(live & ~blown, step.reward, 0.0))
        cost[~(np.abs(cost) <= FLOAT32_MAX)] = 0.0
        cost = np.hstack([cost, self._watched * live[:, None]])
        ends = fresh & self._terminated, fresh & ~self._terminated
        self.next_obs, self._live = obs, goes_on & ~blown | fresh
        if fresh.any():
            self.next_obs = np.where(fresh[:, None], self._reported(vector.obs, fresh), obs)
            self._terminated, self._blown = self._terminated & ~fresh, self._blown & ~fresh
        return obs, reward, cost.reshape(len(live), *self._spec.cost_shape), *ends, live


class VectorSimulator:
    """A `Simulator` of so many `seeds`, in environments that `recipe` makes.

    Its `step` also returns whether each copy's step counts.
    """

    needs_its_thread = True  # A GL context or a database works only on the thread that made it.
    restarts_itself = True

    def __init__(
        self, recipe: Recipe, spec: Spec, rules: Rules, names: tuple[str, ...], seeds: int
    ) -> None:
        if recipe.is_object and seeds > 1:
            raise InputError(
                "each seed needs a vector environment of its own. Pass a function that makes one."
            )
        self._recipe, self.spec, self._rules, self._names = recipe, spec, rules, names
        self._seeds, self._batches = seeds, list[_Batch]()

    def allocate(self, size: int) -> None:
        self._has_started, width = False, size // self._seeds
        if self._batches and self._batches[0].vector.width == width:
            return
        self.close()
        recipe = dataclasses.replace(self._recipe, copies=self._recipe.copies and width)
        with blamed("the environment's factory"):
            for _ in range(self._seeds):
                self._batches.append(_Batch(recipe(), self.spec, self._rules, self._names))
        if len({id(one.vector.env) for one in self._batches}) < self._seeds:
            raise InputError("the factory returned the same environment twice. Make a new one.")

    def reset(self, ids: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Only the first call resets. Later ones return what the environments have started."""
        if not self._has_started:
            for batch, own in zip(self._batches, np.split(seeds, self._seeds), strict=True):
                batch.start(int(own[0]))
            self._has_started, self._ended = True, np.ones(len(ids), bool)
        if not self._ended[ids].all():
            raise RunError(
                "an episode of the vector environment ran far beyond its time limit. We cannot end "
                "one copy's, so make it return truncated."
            )
        return np.concatenate([batch.next_obs for batch in self._batches])[ids]

    def step(self, actions: np.ndarray, ids: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        pairs = zip(self._batches, actions.reshape(self._seeds, -1, actions.shape[1]), strict=True)
        steps = [batch.step(own) for batch, own in pairs]
        fields = tuple(map(np.concatenate, zip(*steps, strict=True)))
        self._ended = fields[3] | fields[4]
        return fields

    def close(self) -> None:
        while self._batches:
            env = self._batches.pop().vector.env
            if not self._recipe.is_object:
                env.close()
