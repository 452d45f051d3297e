"""Users' JAX and Brax environments."""

import dataclasses
import hashlib
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from evo_jax.compiling import run_once
from evo_jax.envs.bounds import Bounds
from evo_jax.envs.masks import NOTHING_ALLOWED, Masks
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import Leaf, Structure, flatten, parts, unflatten
from evo_jax.envs.user.checks import (
    STEPS_TO_END,
    check_shapes,
    checked_spec,
    cost_names,
    cost_values,
    never_ends,
    with_masks,
)
from evo_jax.envs.user.generators import generator_states, own_generators
from evo_jax.errors import InputError, blamed
from evo_jax.pickling import state_digest
from evo_jax.precision import in_float32

_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
_FEWEST_BUILDS, _MOST_BUILDS, _BUILD_SECONDS = 2, 100, 5.0
_MASK_TRIALS = 64


def _structure(obs: Any) -> Structure:
    """Dictionaries come back from JAX with their keys sorted, so that is the order."""
    return tuple(Leaf(path, np.shape(part)) for path, part in parts(obs))


def _random_action(spec: Spec, key: jax.Array, obs: jax.Array) -> jax.Array:
    """A flat action that any mask at the end of `obs` allows."""
    low, high = np.array([spec.action_low, spec.action_high])
    action = jax.random.uniform(key, low.shape, minval=low, maxval=high + spec.is_whole)
    action = jnp.where(spec.is_whole, jnp.minimum(jnp.floor(action), high), action)
    if not spec.masked:
        return action
    mask = spec.split(obs).mask
    scores = jnp.split(mask + jax.random.uniform(key, mask.shape), np.cumsum(spec.choice_counts))
    picks = jnp.stack([jnp.argmax(one) for one in scores[:-1]])
    return action.at[spec.is_choice].set(low[spec.is_choice] + picks)


def _random_episode(env: "UserEnv", key: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    """Whether it terminates within `steps` steps, and whether it stops for want of an action."""

    def stuck(obs: jax.Array) -> jax.Array:
        return jnp.isnan(env.spec.split(obs).mask).any()

    def step(carry: tuple) -> tuple:
        count, state, obs, _ = carry
        action = _random_action(env.spec, jax.random.fold_in(key, count), obs)
        state, obs, *_, terminated = env.step(state, action)
        return count + 1, state, jnp.asarray(obs, float), jnp.asarray(terminated, bool)

    state, obs = env.reset(key)
    first = 0, state, jnp.asarray(obs, float), jnp.array(False)
    *_, obs, ended = jax.lax.while_loop(
        lambda c: (c[0] < steps) & ~c[3] & ~stuck(c[2]), step, first
    )
    return ended, stuck(obs)


def _check_episodes(env: "UserEnv", has_time_limit: bool) -> None:
    """Refuse an environment whose random episodes never end, or are left with no action."""
    steps = min(env.spec.max_episode_steps, STEPS_TO_END)
    keys = jax.random.split(jax.random.PRNGKey(0), _MASK_TRIALS if env.spec.masked else 1)
    ended, stuck = run_once(jax.vmap(lambda key: _random_episode(env, key, steps)))(keys)
    if stuck.any():
        raise InputError(NOTHING_ALLOWED)
    if not (has_time_limit or ended.any()):
        raise never_ends(STEPS_TO_END)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


@dataclasses.dataclass(frozen=True)
class UserEnv:
    """A user's environment as a `JaxEnv`.

    It is compared by what it computes, so a changed object compiles again and an equal one does
    not. Its state holds plain arrays of the types in `template`, which can be saved. Those that no
    later step reads are left empty: a physics engine's state is mostly such, and is then never
    computed, compiled or copied.
    """

    env: Any = dataclasses.field(compare=False)
    # Its reset and its step, jitted, so that the checks that call them share one trace.
    traced: tuple[Callable, Callable] = dataclasses.field(compare=False)
    template: Any = dataclasses.field(compare=False)
    spec: Spec
    fingerprint: object
    bounds: Bounds
    own_names: tuple[str, ...]  # Of its own costs, which the spec lists together with the bounds.
    unread: frozenset[int] = frozenset()  # The places of the empty leaves.

    def _stored(self, state: Any) -> Any:
        def store(kind: Any, leaf: Any) -> jax.Array:
            return jax.random.key_data(leaf) if _is_key(kind) else jnp.asarray(leaf, kind.dtype)

        leaves, structure = jax.tree.flatten(jax.tree.map(store, self.template, state))
        for place in self.unread:
            leaves[place] = jnp.zeros(0, leaves[place].dtype)
        return jax.tree.unflatten(structure, leaves)

    def restored(self, state: Any) -> Any:
        def restore(kind: Any, leaf: jax.Array) -> jax.Array:
            if not _is_key(kind):
                return leaf if leaf.shape == kind.shape else jnp.zeros(kind.shape, kind.dtype)
            return jax.random.wrap_key_data(leaf, impl=_key_kind(kind))

        return jax.tree.map(restore, self.template, state)

    def info(self, state: Any) -> Mapping[str, Any]:
        """The numbers and arrays that the environment's own `info` gives, if it has that method."""
        given = (
            self.env.info(self.restored(state)) if callable(getattr(self.env, "info", None)) else {}
        )
        numeric = (jax.Array, np.ndarray, np.generic, int, float)
        return {k: v for k, v in given.items() if isinstance(v, numeric) and not _is_key(v)}

    def _report(self, state: Any, obs: Any, terminated: Any = False) -> jax.Array:
        """`obs` as a vector, followed by any mask.

        A mask that allows nothing becomes NaN. The episode then ends as a blow-up, and no action
        is sent.
        """
        obs = flatten(jnp, self.spec.observation_structure, obs)
        if not self.spec.masked:
            return obs
        masks = Masks(self.spec.action_space)
        flags = masks.flat(jnp, self.env.action_masks(state)) | jnp.asarray(terminated, bool)
        return jnp.hstack([obs, jnp.where(masks.leaves_a_choice(jnp, flags), flags, jnp.nan)])

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        state, obs = self.traced[0](key)
        return self._stored(state), self._report(state, obs)

    def step(self, state: Any, action: jax.Array) -> tuple[Any, Any, Any, Any, Any]:
        action = unflatten(self.spec.action_structure, action)
        new, obs, reward, cost, terminated = self.traced[1](self.restored(state), action)
        cost = cost_values(jnp, self.own_names, cost) if self.bounds.with_cost else 0.0
        stored = self._stored(new)
        if self.bounds:
            cost = self.bounds.costs(jnp, self.own_names, cost, self.info(stored))
        return stored, self._report(new, obs, terminated), reward, cost, terminated


def _key_kind(leaf: Any) -> Any:
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), leaf)
    return kinds[0]


def _action_shapes(spec: Spec) -> Any:
    """The shapes and types of an action, as the environment's step gets it."""
    action = jax.ShapeDtypeStruct((spec.action_size,), jnp.float32)
    return jax.eval_shape(lambda flat: unflatten(spec.action_structure, flat), action)


class _Trace(NamedTuple):
    """A function that JAX has traced."""

    shapes: Any  # Of its results.
    text: str  # Its program, with all its constants.
    function: Callable  # It is not traced again for such arguments.


@in_float32
def _traced(function: Any, *arguments: Any) -> _Trace:
    # Through a new function, since JAX would remember a method's trace from before a change.
    lowered = (jitted := jax.jit(lambda *values: function(*values))).lower(*arguments)
    return _Trace(lowered.out_info, lowered.as_text(), in_float32(jitted))


def _unread(env: UserEnv) -> frozenset[int]:
    """The leaves of the state on which nothing that any later step reports can depend."""

    def step(state: Any, action: jax.Array) -> tuple:
        return *env.step(state, action), env.info(state)

    state = jax.eval_shape(env.reset, _KEY)[0]
    program = jax.make_jaxpr(step)(state, jnp.zeros(env.spec.action_size, jnp.float32)).jaxpr
    read = [_is_key(leaf) for leaf in jax.tree.leaves(env.template)]
    results = [True] * (len(program.outvars) - len(read))
    while True:
        used = dce_jaxpr(program, read + results)[1]
        if (more := [a or b for a, b in zip(read, used, strict=False)]) == read:
            return frozenset(place for place, is_read in enumerate(read) if not is_read)
        read = more


def from_jax(env: Any, bounds: Bounds, to_render: bool = False, check: bool = True) -> UserEnv:
    """Adapt an environment in our protocol, by tracing it. `to_render` keeps all of its state.

    Without `check`, what takes time to find out is taken as known.
    """
    given = env.spec
    with blamed("the environment's reset, traced by JAX,"):
        first, reset_text, reset = _traced(env.reset, _KEY)
    if not isinstance(first, tuple) or len(first) != 2:
        raise InputError("the environment's reset must return (state, observation)")
    with blamed("reading the reset's observation"):
        form = _structure(first[1])
    ends = given.action_low, given.action_high
    spec = checked_spec(
        form, *ends, given.max_episode_steps, given.symmetry, given.action_structure
    )
    if spec.observation_size != given.observation_size:
        raise InputError(
            f"the environment's reset gave shape ({spec.observation_size},) for the observation, "
            f"flattened, but its Spec has an observation_size of {given.observation_size}."
        )
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), first[0])
    template, names, step = _settled(env, spec, state, bounds.with_cost)
    spec, text = dataclasses.replace(spec, cost_names=bounds.names(names)), reset_text + step.text
    if check:
        _check_pure(env, template, text)
    if callable(getattr(env, "action_masks", None)):
        spec = with_masks(spec)
        with blamed("the environment's action_masks(state), traced by JAX,"):
            text += _traced(env.action_masks, template).text
    checked = UserEnv(env, (reset, step.function), template, spec, None, bounds, names)
    with blamed("the environment's info(state), traced by JAX,"):
        text += _traced(checked.info, jax.eval_shape(checked._stored, template)).text
        unread = _unread(checked)
    # A program's text does not say what its callbacks do.
    fingerprint = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    checked = dataclasses.replace(
        checked, fingerprint=fingerprint, unread=frozenset() if to_render else unread
    )
    if check and (given.max_episode_steps is None or spec.masked):
        _check_episodes(checked, has_time_limit=given.max_episode_steps is not None)
    return checked


def _check_pure(env: Any, state: Any, first_text: str) -> None:
    """Refuse functions that draw random numbers in Python, which happens only once, in tracing."""
    generators = own_generators(env)
    before = generator_states(generators)
    text = _traced(env.reset, _KEY).text + _traced(env.step, state, _action_shapes(env.spec)).text
    if generator_states(generators) != before or (text != first_text and "callback" not in text):
        raise InputError(
            "the environment's reset or step computes something else each time that JAX traces it, "
            "as it does if it calls NumPy's or Python's random generator. Such code runs only "
            "once, and every episode would share its result. Draw from the key with jax.random, "
            "and keep a key in the state for the step."
        )


def uses_its_key(env: UserEnv) -> bool:
    """Whether anything that an episode gives depends on the reset's key."""

    def episode(key: jax.Array) -> Any:
        def step(state: Any, _: None) -> tuple:
            state, *results = env.step(state, jnp.zeros(env.spec.action_size))
            return state, results

        state, obs = env.reset(key)
        return obs, jax.lax.scan(step, state, length=2)[1]

    program = jax.make_jaxpr(episode)(_KEY).jaxpr
    (is_used,) = dce_jaxpr(program, [True] * len(program.outvars))[1]
    return is_used or not isinstance(env.fingerprint, bytes)  # A callback may draw too.


def _widened(old: Any, new: Any) -> jax.ShapeDtypeStruct:
    if _is_key(old) != _is_key(new):
        raise InputError(
            f"the environment's reset gave a {old.dtype} where its step gave a {new.dtype}. "
            "Keep one kind of key in the state."
        )
    return jax.ShapeDtypeStruct(old.shape, old.dtype if _is_key(old) else jnp.result_type(old, new))


def _settled(
    env: Any, spec: Spec, state: Any, with_cost: bool
) -> tuple[Any, tuple[str, ...], _Trace]:
    """The types that the state takes on as it steps, the costs' names, and the step's trace.

    A state that starts as whole numbers may hold fractions after one step, or after several.
    """
    with blamed("the environment's step, traced by JAX,"):
        result = (trace := _traced(env.step, state, _action_shapes(spec))).shapes
    if not isinstance(result, tuple) or len(result) != 5:
        raise InputError(
            "the environment's step must return (state, observation, reward, cost, terminated)"
        )
    new, obs, reward, cost, terminated = result
    cost = cost if with_cost else 0.0
    with blamed("reading the step's observation as the reset's"):
        obs = jax.eval_shape(lambda obs: flatten(jnp, spec.observation_structure, obs), obs)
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
    same = jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, wider))
    return (wider, cost_names(cost), trace) if same else _settled(env, spec, wider, with_cost)


def differing_builds(factory: Callable[[], Any], adapt: Callable[[Any], UserEnv]) -> bool:
    """Whether a factory makes environments that compute different things.

    Up to a hundred are made, as time allows. Only those that hold other numbers are traced.
    """
    deadline = time.monotonic() + _BUILD_SECONDS
    builds: dict[str, Any] = {}  # By their digests. One that has been traced is let go.
    programs: dict[str, object] = {}
    for count in range(_MOST_BUILDS):
        env = factory()
        builds.setdefault(state_digest(env) or str(count), env)
        if len(builds) > 1:
            programs |= {
                key: adapt(builds[key]).fingerprint for key in builds.keys() - programs.keys()
            }
            builds = dict.fromkeys(builds)
        if len({one for one in programs.values() if isinstance(one, bytes)}) > 1:
            return True
        if count >= _FEWEST_BUILDS - 1 and time.monotonic() > deadline:
            break
    return False
