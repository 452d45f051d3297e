"""Users' Brax and MuJoCo Playground environments, in our protocol for JAX environments."""

import contextlib
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs.bounds import Bounds
from evo_jax.envs.spec import Spec
from evo_jax.envs.user.checks import declared_symmetry, layers
from evo_jax.envs.user.wrappers import Marks, dropping
from evo_jax.errors import InputError


def _with_own_dictionaries(state: Any) -> Any:
    """Brax environments write into a state's dictionaries in place."""
    return state.replace(metrics=dict(state.metrics), info=dict(state.info))


class BraxAdapter:
    """A bare Brax environment, which reports its cost in its state's `info` or `metrics`."""

    def __init__(self, env: Any, bounds: Bounds) -> None:
        for layer in layers(env):
            if type(layer).__name__ in ("AutoResetWrapper", "VmapWrapper", "EpisodeWrapper"):
                raise InputError(
                    f"the Brax environment is wrapped in {type(layer).__name__}. Pass the bare "
                    "environment, with an episode_length attribute: batching, restarts and the "
                    "time limit are added for you."
                )
        self._env, self._bounds = env, bounds
        self._first = jax.eval_shape(env.reset, jax.random.PRNGKey(0))
        # MuJoCo Playground keeps its time limit in its configuration.
        holders = env, getattr(getattr(env, "unwrapped", env), "_config", None)
        lengths = (getattr(holder, "episode_length", None) for holder in holders)
        length: Any = next((length for length in lengths if length is not None), None)
        size = sum(leaf.size for leaf in jax.tree.leaves(self._first.obs))
        bound = (1.0,) * env.action_size
        self.spec = Spec(size, (-1.0,) * len(bound), bound, length, declared_symmetry([env]))

    def render(self, state: Any) -> Any:
        return self._env.render([state])[0]

    def info(self, state: Any) -> dict[str, Any]:
        return {**state.metrics, **state.info}

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        state = self._env.reset(key)
        return state, state.obs

    def step(self, before: Any, action: jax.Array) -> tuple[Any, ...]:
        state = self._env.step(_with_own_dictionaries(before), action)
        cost = state.info.get("cost")
        # A cost that only the reset sets would stay at its first value.
        if cost is None or _is_unchanged(before.info.get("cost"), cost):
            cost = state.metrics.get("cost", cost)
        if cost is None and self._bounds.with_cost:
            raise InputError(
                "the Brax environment reports no cost. "
                "Set state.info['cost'] or state.metrics['cost'] in both reset and step."
            )
        return state, state.obs, state.reward, cost, state.done

    def flaws(self) -> tuple[str, ...]:
        """A sentence for each wrapper that hides several steps behind the cost of one."""
        return tuple(
            f"The wrapper {type(wrapper).__name__} {dropping(key)}"
            for wrapper in list(layers(self._env))[:-1]
            for key in self._bounds.reported
            if self._drops(wrapper, key)
        )

    def _drops(self, wrapper: Any, key: str) -> bool:
        """Step `wrapper` without compiling, around an inner step that only marks this `key`."""
        marks = Marks()

        def costs(state: Any) -> list[dict[str, Any]]:
            return [place for place in (state.info, state.metrics) if key in place]

        def marked(state: Any, action: Any) -> Any:
            state = _with_own_dictionaries(state)
            mark = jax.tree.map(jnp.float32, marks.in_place_of(costs(state)[0][key]))
            for place in costs(state):
                place[key] = mark
            return state

        # A wrapper that cannot run on a state of zeros is taken on trust.
        with contextlib.suppress(Exception), mock.patch.object(wrapper.env, "step", marked):
            blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._first)
            with jax.disable_jit():
                for _ in range(2):
                    action = jnp.zeros(self.spec.action_size)
                    reports = costs(wrapper.step(_with_own_dictionaries(blank), action))
                    values = [np.asarray(jax.tree.leaves(place[key])) for place in reports]
                    marks.reported(np.max(values, axis=0))
        return marks.dropped


def _is_unchanged(before: Any, after: Any) -> bool:
    """Whether a traced step passed its input on."""
    return list(map(id, jax.tree.leaves(before))) == list(map(id, jax.tree.leaves(after)))
