"""Users' JAX and Brax environments."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.envs.protocol import Spec
from evo_jax.envs.user.checks import check_shapes, checked_spec, declared_symmetry
from evo_jax.errors import InputError, blamed


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


@dataclasses.dataclass(frozen=True)
class UserEnv:
    """Compared by what it computes, so a changed object compiles again and a like one does not.

    Outside, its state holds plain arrays of the types in `template`, which a checkpoint can store.
    """

    env: Any = dataclasses.field(compare=False)
    template: Any = dataclasses.field(compare=False)
    spec: Spec
    fingerprint: object

    def _stored(self, state: Any) -> Any:
        def store(kind: Any, leaf: Any) -> jax.Array:
            return jax.random.key_data(leaf) if _is_key(kind) else jnp.asarray(leaf, kind.dtype)

        return jax.tree.map(store, self.template, state)

    def restored(self, state: Any) -> Any:
        def restore(kind: Any, leaf: jax.Array) -> jax.Array:
            if not _is_key(kind):
                return leaf
            return jax.random.wrap_key_data(leaf, impl=_key_kind(kind))

        return jax.tree.map(restore, self.template, state)

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        state, obs = self.env.reset(key)
        return self._stored(state), obs

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any, Any]:
        new, obs, reward, cost, terminated = self.env.step(self.restored(state), action)
        return self._stored(new), obs, reward, cost, terminated


def _key_kind(leaf: Any) -> Any:
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), leaf)
    return kinds[0]


class _BraxAdapter:
    def __init__(self, env: Any) -> None:
        layer = env
        while layer is not None:
            if type(layer).__name__ in ("AutoResetWrapper", "VmapWrapper", "EpisodeWrapper"):
                raise InputError(
                    f"the Brax environment is wrapped in {type(layer).__name__}. Pass the bare "
                    "environment, with an episode_length attribute: batching, restarts and the "
                    "time limit are added for you."
                )
            layer = vars(layer).get("env")
        self._env = env
        obs = jax.eval_shape(env.reset, jax.random.PRNGKey(0)).obs
        shape, bound = getattr(obs, "shape", type(obs).__name__), np.ones(env.action_size)
        self.spec = checked_spec(
            shape, -bound, bound, getattr(env, "episode_length", None), declared_symmetry([env])
        )

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        state = self._env.reset(key)
        return state, state.obs

    def step(self, state: Any, action: jax.Array) -> tuple[Any, ...]:
        # Brax environments write into these dictionaries in place.
        state = state.replace(metrics=dict(state.metrics), info=dict(state.info))
        state = self._env.step(state, action)
        cost = state.info.get("cost", state.metrics.get("cost"))
        if cost is None:
            raise InputError(
                "the Brax environment reports no cost. "
                "Set state.info['cost'] or state.metrics['cost'] in both reset and step."
            )
        return state, state.obs, state.reward, cost, state.done


def _traced(function: Any, *arguments: Any) -> tuple[Any, str]:
    """The shapes of a function's results, and its program with all its constants."""
    # Through a new function, since JAX would remember a method's trace from before a change.
    lowered = jax.jit(lambda *values: function(*values)).lower(*arguments)
    return lowered.out_info, lowered.as_text()


def from_jax(env: Any) -> UserEnv:
    """Check an environment in our protocol by tracing it, which compiles nothing."""
    given = env.spec
    spec = checked_spec(
        (given.observation_size,),
        given.action_low,
        given.action_high,
        given.max_episode_steps,
        given.symmetry,
    )
    with blamed("the environment's reset, traced by JAX,"):
        first, reset_text = _traced(env.reset, jax.ShapeDtypeStruct((2,), jnp.uint32))
    if not isinstance(first, tuple) or len(first) != 2:
        raise InputError("the environment's reset must return (state, observation)")
    check_shapes(spec, "reset", first[1])
    template, step_text = _settled(env, spec, first[0])
    # A program's text does not say what its callbacks do.
    text = reset_text + step_text
    fingerprint = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return UserEnv(env, template, spec, fingerprint)


def _widened(old: Any, new: Any) -> jax.ShapeDtypeStruct:
    if _is_key(old) != _is_key(new):
        raise InputError(
            f"the environment's reset gave a {old.dtype} where its step gave a {new.dtype}. "
            "Keep one kind of key in the state."
        )
    return jax.ShapeDtypeStruct(old.shape, old.dtype if _is_key(old) else jnp.result_type(old, new))


def _settled(env: Any, spec: Spec, state: Any) -> tuple[Any, str]:
    """The types that the state takes on as it steps, and the step's program for them.

    A state that starts as whole numbers may hold fractions after one step, or after several.
    """
    with blamed("the environment's step, traced by JAX,"):
        action = jax.ShapeDtypeStruct((spec.action_size,), jnp.float32)
        result, text = _traced(env.step, state, action)
    if not isinstance(result, tuple) or len(result) != 5:
        raise InputError(
            "the environment's step must return (state, observation, reward, cost, terminated)"
        )
    new, obs, reward, cost, terminated = result
    check_shapes(spec, "step", obs, reward=reward, cost=cost, termination=terminated)
    before, after = (
        {(jax.tree_util.keystr(path), leaf.shape) for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (state, new)
    )
    if before != after:
        raise InputError(
            "the environment's reset and step must return states of the same structure and "
            f"shapes. These differ: {sorted(before ^ after)}"
        )
    wider = jax.tree.map(_widened, state, new)
    same = all(
        a.dtype == b.dtype and not a.weak_type
        for a, b in zip(*map(jax.tree.leaves, (state, wider)), strict=True)
    )
    return (wider, text) if same else _settled(env, spec, wider)


def from_brax(env: Any) -> UserEnv:
    with blamed("the Brax environment"):
        adapter = _BraxAdapter(env)
    return from_jax(adapter)
