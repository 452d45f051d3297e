"""Steps a vector environment in one way, whichever way it restarts its copies. Imports no JAX."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from evo_jax.envs.bounds import Bounds
from evo_jax.envs.spec import RESET_SEEDS, Spec
from evo_jax.envs.structure import Leaf, parts, unflatten
from evo_jax.envs.user.checks import innermost, layers
from evo_jax.envs.user.generators import own_generators, seed_generators
from evo_jax.envs.vector.info import BatchInfo, for_each_copy, mapped, stacked
from evo_jax.errors import InputError

NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"


class Steps(NamedTuple):
    """What one step of every copy led to, before any restart. The copies are the first axis."""

    obs: Any
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    info: BatchInfo


def is_vector(env: Any) -> bool:
    """Whether `env` steps several copies at once."""
    return hasattr(env, "single_action_space") or getattr(env, "is_vector_env", False) is True


def single_makers(env: Any) -> list[Any]:
    """The functions that made its copies, if `env` steps ordinary environments one by one."""
    return list(getattr(innermost(env), "env_fns", ()))


def _way_of_restarting(env: Any) -> str:
    mode = getattr(env, "metadata", {}).get("autoreset_mode")
    if (name := getattr(mode, "value", mode)) not in (NEXT_STEP, SAME_STEP, DISABLED):
        raise InputError(
            f"the vector environment's way of restarting is unknown (found {mode!r}). Set its "
            "metadata['autoreset_mode'] to a gymnasium.vector.AutoresetMode."
        )
    return name


def _add_info_whole(env: Any, batch: dict, own: dict, index: int) -> dict:
    """Gymnasium gives every copy's value the type of the first, which would turn 0.9 into 0."""
    for key, value in own.items():
        array = batch.get(key)
        is_number = isinstance(value, int | float | np.number | np.ndarray)
        if is_number and isinstance(array, np.ndarray) and array.dtype.kind in "biuf":
            batch[key] = array.astype(np.result_type(array, np.asarray(value)), copy=False)
    return type(env)._add_info(env, batch, own, index)


class Vector:
    """A user's vector environment.

    Attributes:
        width: its number of copies.
        mode: its way of restarting.
        obs: what each copy acts on next.
        masks: the actions that each copy allows next, [width, ...], or None if it does not say.
        enforces_mask: whether an action that those forbid must never be sent.
    """

    def __init__(self, env: Any) -> None:
        needed = ("num_envs", "single_observation_space", "single_action_space")
        if missing := [name for name in needed if not hasattr(env, name)]:
            raise InputError(
                f"the vector environment has no {missing[0]}. Subclass gymnasium.vector.VectorEnv."
            )
        self.env, self.width, self.mode = env, int(env.num_envs), _way_of_restarting(env)
        self._leaves = [Leaf(path, one.shape) for path, one in parts(env.single_observation_space)]
        if any(leaf.shape is None for leaf in self._leaves):
            raise InputError("a vector environment's observations must have a fixed size.")
        types = [np.dtype(one.dtype) for _, one in parts(env.single_action_space)]
        self._real_type = np.result_type(*[one for one in types if one.kind == "f"] or [float])
        own = (getattr(layer, "action_masks", None) for layer in layers(env))
        self._own_masks = next(filter(callable, own), None)
        self.enforces_mask = bool(self._own_masks) or bool(
            single_makers(env) and env.unwrapped.call("has_wrapper_attr", "action_masks")[0]
        )
        self.masks: Any = None
        self._generators: list[Any] = []
        self._resets, inner = 0, innermost(env)
        if self.mode == NEXT_STEP and getattr(inner, "shared_memory", True) is False:
            raise InputError(
                "without shared_memory, AsyncVectorEnv forgets a reset that follows an episode's "
                "end. Turn that on, or give it another autoreset_mode."
            )
        if single_makers(env):
            inner._add_info = functools.partial(_add_info_whole, inner)

    def _reseed_pools(self, seed: int) -> None:
        """EnvPool is seeded only as it is made, so each pool gives way to an equal one."""
        for holder in (self, *layers(self.env)):
            for name, pool in list(vars(holder).items()):
                if type(pool).__name__.endswith("GymnasiumEnvPool"):
                    config = pool.spec.config._replace(seed=seed, env_seed=[])
                    setattr(holder, name, type(pool)(type(pool.spec)(config)))

    def _checked(self, obs: Any, source: str) -> Any:
        for leaf in self._leaves:
            if (shape := np.shape(leaf.within(obs))) != (self.width, *leaf.shape):
                raise InputError(
                    f"the vector environment's {source} gave shape {shape} for the observations. "
                    f"Return {(self.width, *leaf.shape)}."
                )
        return mapped(np.array, obs)  # It may write the next ones into the same arrays.

    def _see(self, obs: Any, info: BatchInfo) -> None:
        """Keep what the next actions are chosen from."""
        self.obs = obs
        if self._own_masks:
            self.masks = for_each_copy(self._own_masks(), self.width, "action_masks()")
        elif self.enforces_mask:
            self.masks = _in_one_array(self.env.unwrapped.call("action_masks"))
        elif info.names("action_mask"):
            before = [{}] * self.width if self.masks is None else self.masks
            self.masks = _in_one_array(
                [info.of(i, "action_mask") or x for i, x in enumerate(before)]
            )
        elif (column := info.numbers("action_mask"))[0] is not None:
            is_set = np.reshape(column[1], (-1, *[1] * (column[0].ndim - 1)))
            self.masks = np.where(is_set, column[0], True if self.masks is None else self.masks)

    def reset(self, seed: int) -> BatchInfo:
        """Start the batch that `seed` selects."""
        seed %= RESET_SEEDS - self.width  # Each copy may add its number.
        self._reseed_pools(seed)
        if self._resets < 2:  # Some generators are made only by the first reset.
            self._generators = list(dict.fromkeys(self._generators + own_generators(self.env)))
        self._resets += 1
        seed_generators(self._generators, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "EnvPool seeds are fixed")
            start = self.env.reset(seed=seed)
        if not isinstance(start, tuple) or len(start) != 2:
            raise InputError("the vector environment's reset must return (observations, info)")
        self._ended = self._fresh = np.zeros(self.width, bool)
        self.masks = None
        self._see(self._checked(start[0], "reset"), info := BatchInfo(start[1], self.width))
        return info

    def _numbers(self, value: Any, what: str, kind: type) -> np.ndarray:
        array: np.ndarray = np.array(value, kind)
        if array.shape != (self.width,):
            raise InputError(
                f"the vector environment's step gave shape {array.shape} for {what}. Return one "
                f"number for each of its {self.width} copies."
            )
        return array

    def step(self, actions: Any) -> Steps:
        """Take a batch of `actions`. Call `restart` ahead of the next step."""
        if len(result := self.env.step(actions)) != 5:
            raise InputError(
                f"the vector environment's step returned {len(result)} values. Return Gymnasium's "
                "five, with info['cost']."
            )
        obs, reward = self._checked(result[0], "step"), self._numbers(result[1], "rewards", float)
        terminated, truncated = (self._numbers(x, "its flags", bool) for x in result[2:4])
        info, ended = BatchInfo(result[4], self.width), terminated | truncated
        self._fresh = self._ended if self.mode == NEXT_STEP else ended
        self._actions, self._ended = actions, ended
        self._see(obs, info)
        if self.mode == SAME_STEP and ended.any():
            obs, info = self._final(obs, result[4]), BatchInfo(result[4], self.width, ended)
        return Steps(obs, reward, terminated, truncated, info)

    def _final(self, obs: Any, info: Any) -> Any:
        """`obs`, with the last observations of the episodes that have ended in this step."""
        if (final := info.get("final_obs")) is None:
            raise InputError(
                "the vector environment restarts in the same step, but its info has no final_obs. "
                "Report it there, or correct metadata['autoreset_mode']."
            )
        rows = np.flatnonzero(self._ended)
        if getattr(final, "dtype", None) == np.dtype(object):
            return _with_rows(obs, rows, stacked(list(final[rows])))
        return _with_rows(obs, rows, mapped(lambda array: np.asarray(array)[rows], final))

    def restart(self) -> np.ndarray:
        """Restart what can restart now, and return the copies whose `obs` starts an episode."""
        if self.mode == NEXT_STEP and self._ended.all():
            self.step(self._actions)  # It uses no action, and no other copy is moved by it.
        elif self.mode == DISABLED and self._ended.any():
            obs, info = self.env.reset(options={"reset_mask": self._ended.copy()})
            obs, going = self._checked(obs, "reset of some copies"), ~self._ended
            for leaf in self._leaves:
                now, before = (leaf.within(one)[going] for one in (obs, self.obs))
                if not np.array_equal(now, before, equal_nan=True):
                    raise InputError(
                        "the vector environment's reset changed copies that were not in "
                        "options['reset_mask']. Make it restart only those."
                    )
            self._see(obs, BatchInfo(info, self.width))
        return self._fresh

    def lacking(self, key: str) -> InputError:
        """The error for a step in which some copies do not report `key`."""
        last = " On an episode's last step it belongs under final_info, or use NEXT_STEP."
        return InputError(
            f"the vector environment's info lacks {key!r} for some of its copies. Report it for "
            f"every copy on every step.{last * (self.mode == SAME_STEP)}"
        )

    def _counted(self, info: BatchInfo, live: np.ndarray, *path: str) -> np.ndarray:
        """The values at `path`, which every `live` copy must have."""
        values, is_set = info.numbers(*path)
        if values is None or (is_set is not np.True_ and (live & ~is_set).any()):
            raise self.lacking(path[-1])
        return values

    def costs(
        self, info: BatchInfo, live: np.ndarray, bounds: Bounds, names: tuple[str, ...]
    ) -> np.ndarray:
        """A step's costs [width, costs] of the `live` copies. Its own ones have `names`."""
        own: list[Any] = []
        if bounds.with_cost:
            if names and (found := tuple(sorted(info.names("cost")))) != names:
                raise InputError(
                    f"the environment's costs were named {', '.join(names)} on one step, and "
                    f"{', '.join(found) or 'nothing'} on another. Give every cost on every step."
                )
            for name in names or [None]:
                values = self._counted(info, live, "cost", *filter(None, [name]))
                values = values[:, 0] if values.shape[1:] == (1,) else values
                own.append(self._numbers(values, "the cost", float))
        if not bounds:
            return np.array(own).T
        signals = {key: self._counted(info, live, key) for key in bounds.keys}
        return bounds.of_batch(names, own, signals)

    def from_flat(self, spec: Spec, actions: np.ndarray) -> Any:
        """A policy's flat `actions` [width, action size], as the environment takes them."""
        if self._real_type != np.float32:  # The nearest float32 may lie outside a float64 bound.
            actions = np.clip(actions.astype(float), spec.action_low, spec.action_high)
        return unflatten(spec.action_structure, actions.astype(self._real_type))


def _in_one_array(masks: Any) -> np.ndarray:
    """Each copy's mask in one array, which holds objects if they are nested."""
    if all(isinstance(one, np.ndarray) for one in masks):
        return np.array(masks)
    return np.fromiter(masks, object, len(masks))


def _with_rows(batch: Any, rows: np.ndarray, values: Any) -> Any:
    def replaced(array: np.ndarray, new: np.ndarray) -> np.ndarray:
        (array := array.copy())[rows] = new
        return array

    return mapped(replaced, batch, values)
