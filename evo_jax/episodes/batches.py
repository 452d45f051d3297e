"""Plays a batch: the first episode of each copy after a vector environment's reset. No JAX.

Later episodes do not count, since short ones end first and would be favoured.
"""

import copy
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from evo_jax.envs.actions import checker
from evo_jax.envs.constants import single
from evo_jax.envs.controller import Controller, GiveUp, LiveController, StepInputs, python_in
from evo_jax.envs.live import leaves, numbers, own_copy
from evo_jax.envs.noise import mixed, noises
from evo_jax.envs.roughness import Moves
from evo_jax.envs.rules import NEVER_ENDS, Rules
from evo_jax.envs.spec import FLOAT32_MAX
from evo_jax.envs.user.checks import layers
from evo_jax.envs.vector.first_copy import idle_action
from evo_jax.envs.vector.info import BatchInfo, of_copy, stacked
from evo_jax.envs.vector.stepping import Steps, Vector
from evo_jax.envs.workers.pulse import CONTROLLER, ENVIRONMENT
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.recording import Recording
from evo_jax.episodes.table import group_name
from evo_jax.errors import RunError

SHARES_STATE = (
    "The controller acts differently when it is called for several copies of the vector "
    "environment in turn. Keep its state in a class with reset(), so that each copy gets its own."
)


class BatchController(Protocol):
    """Chooses the actions of all the copies of a vector environment."""

    needs_cost: bool

    def start(self, seeds: np.ndarray) -> None:
        """Begin an episode in each copy. Any randomness follows from `seeds` [copies]."""

    def act(self, vector: Vector, live: np.ndarray, last_cost: Any, cost: Any) -> Any:
        """The batch of actions. It may clear entries of `live`, to leave those episodes."""

    def check(self) -> None:
        """After a batch, raise `RunError` if a copy's actions were not its own episode's."""


def instances(controller: Controller, count: int, env: Any) -> list[LiveController]:
    """So many instances that can act side by side. `EachCopy` and `clock.habits` check that."""
    if (python := python_in(controller)) is None:
        return [controller.instance()] * count  # All that it remembers is in its carry.
    if not (python.is_object and python.instance().reset):
        return [controller.instance() for _ in range(count)]
    return [
        copy.deepcopy(controller, {id(layer): layer for layer in layers(env)}).instance()
        for _ in range(count)
    ]


class EachCopy:
    """A `BatchController` that calls an instance of `controller` for each copy."""

    needs_cost = True

    def __init__(
        self, controller: Controller, vector: Vector, rules: Rules, beat: Callable
    ) -> None:
        self._instances, self._rules = instances(controller, vector.width, vector.env), rules
        self._space, self._beat = vector.env.single_action_space, beat
        self._legal = checker(self._space)
        self._alone = controller.instance() if python_in(controller) else None

    def start(self, seeds: np.ndarray) -> None:
        pairs = list(zip(self._instances, seeds.tolist(), strict=True))
        self._carries = [one.start(seed) for one, seed in pairs]
        self._noises = [noises(seed, one.noise_size) for one, seed in pairs]
        self._actions, self._step = [idle_action(self._space, None)] * len(pairs), 0
        # One copy's seed, and what it is given and answers in each step.
        self._followed = int(seeds[0]) % len(seeds)
        self._seed, self._heard = int(seeds[self._followed]), list[tuple]()

    def act(self, vector: Vector, live: np.ndarray, last_cost: Any, cost: Any) -> Any:
        rises, costs = last_cost.tolist(), cost.tolist()
        for index, instance in enumerate(self._instances):
            mask = None if vector.masks is None else copy.copy(vector.masks[index])
            if live[index]:
                given, noise = self._rules.as_given(costs[index]), next(self._noises[index])
                cue = StepInputs(rises[index], given, noise, mask, self._space)
                self._beat(CONTROLLER, self._step)
                try:
                    obs = of_copy(vector.obs, index)
                    self._carries[index], action = instance.act(self._carries[index], obs, cue)
                    if index == self._followed and self._alone:
                        self._heard.append((of_copy(vector.obs, index), cue, numbers(action)))
                    self._actions[index] = self._legal(
                        action, mask if vector.enforces_mask else None
                    )
                except GiveUp:
                    live[index] = False
            if mask is not None and not live[index]:
                self._actions[index] = idle_action(self._space, mask)
        self._step += 1
        return stacked(self._actions)

    def _answers(self, alone: LiveController, seed: int) -> np.ndarray:
        carry, answers = alone.start(seed), []
        for step, (obs, cue, _) in enumerate(self._heard):
            self._beat(CONTROLLER, step)
            carry, action = alone.act(carry, own_copy(obs), cue)
            answers.append(numbers(action))
        return np.concatenate(answers)

    def check(self) -> None:
        """The controller alone must answer one copy's episode alike, unless it acts at random."""
        if self._alone and self._heard:
            alone = self._answers(self._alone, self._seed)
            is_alike = np.array_equal(alone, np.concatenate([one[2] for one in self._heard]))
            if not is_alike and np.array_equal(alone, self._answers(self._alone, self._seed + 1)):
                raise RunError(SHARES_STATE)


class _Tally:
    """Keeps a few numbers of each step, and adds them up to the rows of a batch."""

    def __init__(self, rules: Rules, vector: Vector, info: BatchInfo) -> None:
        self._rules, self._width = rules, vector.width
        self._weights: Any = np.zeros(0)
        self.moves = Moves(vector.env.single_action_space, vector.width)
        self.live, self.lengths = np.ones(vector.width, bool), np.zeros(vector.width, int)
        self._terminated, self._diverged = ~self.live, ~self.live
        # Each step's summary of the observation, reward and costs, [copies, 2 + costs].
        self._steps: list[np.ndarray] = []
        self._first = self._summary(vector.obs)
        if not (np.abs(self._first) <= FLOAT32_MAX).all():
            raise RunError("its reset gave an observation that is NaN or infinite")
        keys = (*rules.followed, *sum(rules.constants, ()), *filter(None, [rules.by]))
        # The values of these keys at the reset and after each step, and the copies that had them.
        self._seen: dict[str, list[tuple[int, np.ndarray, np.ndarray]]] = {key: [] for key in keys}
        self._note(info)

    def _summary(self, obs: Any) -> np.ndarray:
        """A number for each copy that changes with its observation, and is finite if that is."""
        flat = np.hstack([array.reshape(self._width, -1) for _, array in leaves(obs)])
        if not self._weights.size:
            self._weights = np.random.default_rng(0).random(flat.shape[1]) / 2 + 0.5
        return np.einsum("ij,j", flat, self._weights)

    def _note(self, info: BatchInfo) -> None:
        for key, seen in self._seen.items():
            values, is_set = (info.numbers if key in self._rules.followed else info.column)(key)
            if values is not None and (is_set := is_set & self.live).any():
                seen.append((len(self._steps), values.copy(), is_set))

    def add(self, step: Steps, cost: np.ndarray) -> None:
        self._steps.append(values := np.column_stack([self._summary(step.obs), step.reward, cost]))
        self._note(step.info)
        self.lengths += self.live
        if not np.abs(values).max() <= FLOAT32_MAX:
            self._diverged |= self.live & ~(np.abs(values) <= FLOAT32_MAX).all(axis=1)
        self._terminated |= self.live & step.terminated
        self.live = self.live & ~(step.terminated | step.truncated | self._diverged)

    def _extremes(self, key: str) -> np.ndarray:
        """The least, mean and greatest of the steps' values, or else the reset's, [copies, 3]."""
        seen = [one for one in self._seen[key] if one[0]] or self._seen[key]
        parts = [np.where(has[:, None], x.reshape(self._width, -1), np.nan) for _, x, has in seen]
        values = np.ma.masked_invalid(np.hstack([np.full((self._width, 1), np.nan), *parts]))
        found = (values.min(axis=1), values.mean(axis=1), values.max(axis=1))
        return np.column_stack([np.ma.filled(one, np.nan) for one in found])

    def _last(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Each copy's last value, and whether that has stayed the same since its first step."""
        last, steady = np.full(self._width, None), np.ones(self._width, bool)
        for step, values, has in self._seen[key]:
            new = np.fromiter(values, object, self._width)
            if step > 1 and values.size == self._width:
                steady &= ~has | (new == last).astype(bool)
            last = np.where(has, new, last)
        return last, steady

    def _constants(self, keys: tuple[str, ...], kind: Any, blank: Any) -> np.ndarray:
        found = np.full((self._width, len(keys)), blank, object)
        for column, key in enumerate(keys):
            last, steady = self._last(key)
            for row in np.flatnonzero(steady):
                value = single(last[row])
                if value is not None and isinstance(value, str) == (kind is str):
                    found[row, column] = value
        return found.astype(kind)

    def rows(self, seeds: Seeds) -> dict[str, Any]:
        """The fields of `Episodes`, each with a first axis for the copies."""
        rules, steps, lengths = self._rules, np.array(self._steps), self.lengths
        counts = (np.arange(len(steps))[:, None] < lengths)[..., None]
        sound = np.abs(steps) <= FLOAT32_MAX
        steps = np.where(counts & sound, steps, 0.0)
        costs = rules.counted(np, steps[..., 2:])
        bits = np.append(self._first[None], steps.sum(axis=2), axis=0).view(np.uint64)
        order = 2 * np.arange(len(bits), dtype=np.uint32)[:, None] + 1
        totals, stopped = costs.sum(axis=0), self._terminated | self._diverged
        left = np.maximum(rules.declared_steps - lengths, 0)
        groups = self._last(rules.by)[0] if rules.by else np.full(self._width, "")
        return {
            "ids": seeds.ids - seeds.ids % self._width + np.arange(self._width),
            "reset_seeds": np.full(self._width, seeds.reset),
            "returns": np.sum(steps[..., 1] * sound.all(axis=2), axis=0),
            "costs": rules.single_cost(np, totals),
            "lengths": lengths,
            "diverged": self._diverged,
            "terminated": stopped,
            "steps_left": np.where((rules.declared_steps > 0) & ~(stopped & (left > 0)), left, -1),
            "totals": totals,
            "highest": costs.max(axis=0, where=counts, initial=-np.inf),
            "lowest": costs.min(axis=0, where=counts, initial=np.inf),
            "fingerprints": (mixed((bits ^ bits >> 32).astype(np.uint32)) * order).sum(axis=0),
            "watched": np.reshape(
                [self._extremes(key) for key in rules.followed], (-1, self._width, 3)
            ).swapaxes(0, 1),
            "groups": np.array(list(map(group_name, groups))) if rules.by else groups,
            "constants": self._constants(rules.constants.numbers, float, np.nan),
            "labels": self._constants(rules.constants.labels, str, ""),
            "moves": np.broadcast_to(self.moves.total, self._width),
        }


def play_batch(
    vector: Vector,
    controller: BatchController,
    rules: Rules,
    names: tuple[str, ...],
    seeds: Seeds,
    beat: Callable,
    recording: Recording | None = None,
) -> dict[str, Any]:
    """The rows of the batch that holds the episode `seeds.ids`, which `recording` follows.

    The environment's own costs have these `names`. `beat` is told whose code is about to run.
    """
    width, shown = vector.width, seeds.ids % vector.width
    beat(ENVIRONMENT)
    first_info = vector.reset(seeds.reset)
    tally = _Tally(rules, vector, first_info)
    beat(CONTROLLER)
    controller.start(mixed(np.uint32(seeds.noise) + np.arange(width, dtype=np.uint32)))
    totals = cost = np.zeros((width, max(len(rules.names), 1)))
    rise = np.zeros(width)
    for step in range(rules.time_limit):
        beat(CONTROLLER, step)
        actions = controller.act(vector, tally.live, rise, cost)
        if not (live := tally.live).any():
            break
        if recording and live[shown]:
            recording.before_step(of_copy(vector.obs, shown), None)
        beat(ENVIRONMENT, step)
        tally.moves.add(actions, live)
        outcome = vector.step(actions)
        tally.add(outcome, cost := vector.costs(outcome.info, live, rules.bounds, names))
        if recording and live[shown]:
            info = ({} if step else first_info.of(shown)) | outcome.info.of(shown)
            recording.after_step(of_copy(actions, shown), outcome.reward[shown], cost[shown], info)
        if not tally.live.any():
            break
        if rules.is_endless(step):
            raise RunError(f"it {NEVER_ENDS}")
        if controller.needs_cost:
            cost = np.where(tally.live[:, None], cost, 0.0)
            before, totals = totals, totals + rules.counted(np, cost)
            rise = rules.own_cost(np, totals) - rules.own_cost(np, before)
        vector.restart()
    controller.check()
    return tally.rows(seeds)
