"""Controllers that JAX can trace: a trained policy, a constant, or a user's pure function."""

import dataclasses
import hashlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from evo_jax.algorithms.common.policy import Policy
from evo_jax.controllers.acting import Given, act, centred, memory_sizes, whole_observation
from evo_jax.controllers.identity import merged
from evo_jax.envs.actions import IllegalAction, bound_slack
from evo_jax.envs.controller import Candidate, LiveController, StepInputs
from evo_jax.envs.corrected import Corrected
from evo_jax.envs.findings import Findings
from evo_jax.envs.masks import Masks
from evo_jax.envs.memory import one_hot_choices
from evo_jax.envs.noise import action_noise
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import flatten, unflatten
from evo_jax.precision import in_float32


class Traced(struct.PyTreeNode):
    """A `Controller` that is a pytree, with flat vectors in and out.

    Its arrays are arguments of the compiled program, which therefore serves all of its kind.
    """

    is_traced = True

    @property
    def spec(self) -> Spec:
        """The form of its observations and actions."""
        raise NotImplementedError

    @property
    def noise_size(self) -> int:
        return 0

    def instance(self) -> LiveController:
        return _OneAtATime(jax.device_put(self, jax.devices("cpu")[0]))

    def start(self, seed: int) -> Any:
        return np.zeros(0, np.float32)  # As a usual policy's, with which it then shares a program.

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        raise NotImplementedError


@jax.jit
@in_float32
def _one_step(controller: Traced, inputs: jax.Array) -> jax.Array:
    """The action and then the carry. One array goes in and one out, since each takes time."""
    sizes = controller.spec.input_sizes
    ends = np.cumsum([sizes.obs, controller.noise_size, sizes.mask, sizes.proposal, 1])
    obs, noise, mask, proposal, cost, carry = jnp.split(inputs, ends)
    cue = StepInputs(cost[0], cost[0], noise, mask > 0 if sizes.mask else None, proposal=proposal)
    carry, action = controller.act(carry, obs, cue)
    return jnp.concatenate([action, carry])


class _OneAtATime:
    """A traced controller in a plain loop, where values are as the environment has them."""

    def __init__(self, controller: Traced) -> None:
        self._controller, self._spec = controller, controller.spec
        self.noise_size, self._masks = controller.noise_size, Masks(self._spec.action_space)
        self.needs_cost = isinstance(controller, Network) and controller.policy.budget is not None
        size = self._spec.reported_size + self.noise_size + 1 + self.start(0).size
        _one_step(controller, np.zeros(size, np.float32))  # Compiling must not pass for a hang.

    def for_batch(self, width: int) -> "_AllAtOnce":
        """The same controller for all the copies of a vector environment."""
        return _AllAtOnce(self._controller, width, self.needs_cost)

    def start(self, seed: int) -> Any:
        return self._controller.start(seed)

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        spec = self._spec
        obs = centred(spec, flatten(np, spec.visible_structure, obs))
        parts = (
            whole_observation(spec, obs),
            cue.noise if self.noise_size else (),
            self._masks.checked(cue.mask) if spec.masked else (),
            flatten(np, spec.action_structure, cue.proposal) if spec.correction else (),
            [cue.last_cost],
            carry,
        )
        outputs = np.array(_one_step(self._controller, np.concatenate(parts, dtype=np.float32)))
        action, carry = outputs[: spec.action_size], outputs[spec.action_size :]
        return carry, unflatten(spec.action_structure, action)


@jax.jit
@in_float32
def _batch_step(controller: Traced, state: tuple, inputs: jax.Array) -> tuple[tuple, jax.Array]:
    """The next `state` and the actions. `inputs` has the observations, masks and last costs."""
    (carry, seeds, steps), spec = state, controller.spec
    obs, mask, cost = jnp.split(inputs, [spec.observation_size, inputs.shape[1] - 1], axis=1)
    noise = action_noise(jax.lax.erf_inv, seeds, steps, spec.action_size)
    cue = StepInputs(cost[:, 0], cost[:, 0], noise, mask > 0 if spec.masked else None)
    carry, action = jax.vmap(controller.act)(carry, obs, cue)
    return (carry, seeds, steps + 1), action


class _AllAtOnce:
    """A traced controller as a `BatchController` of so many copies."""

    def __init__(self, controller: Traced, width: int, needs_cost: bool) -> None:
        self._controller, self._spec, self.needs_cost = controller, controller.spec, needs_cost
        self._masks = Masks(self._spec.action_space)
        self.start(np.zeros(width, np.uint32))  # Compiling must not pass for a hang.
        inputs = np.zeros((width, self._spec.reported_size + 1), np.float32)
        _batch_step(controller, self._state, inputs)

    def start(self, seeds: np.ndarray) -> None:
        carry = np.tile(self._controller.start(0), (len(seeds), 1))
        state = carry, seeds, np.zeros(len(seeds), np.int32)
        self._state = jax.device_put(state, jax.devices("cpu")[0])

    def act(self, vector: Any, live: np.ndarray, last_cost: Any, cost: Any) -> Any:
        spec = self._spec
        obs = whole_observation(
            spec, centred(spec, flatten(np, spec.visible_structure, vector.obs))
        )
        masks = [self._masks.of_batch(vector.masks, live)] if spec.masked else []
        inputs = np.concatenate([obs, *masks, last_cost[:, None]], axis=1, dtype=np.float32)
        if not np.isfinite(inputs).all():  # Such a copy's episode is over.
            inputs = np.nan_to_num(inputs, posinf=0, neginf=0)
        self._state, actions = _batch_step(self._controller, self._state, inputs)
        if not np.isfinite(actions := np.asarray(actions)).all():
            raise IllegalAction("NaN or an infinite value")
        return vector.from_flat(spec, actions)

    def check(self) -> None:
        """Do nothing, since each copy has a carry of its own."""


class Network(Traced):
    """A trained policy. It samples its actions at a `noise_scale` of 1, and takes the mean at 0."""

    policy: Policy
    noise_scale: Any

    @property
    def spec(self) -> Spec:
        return self.policy.spec

    @property
    def noise_size(self) -> int:
        return self.spec.action_size

    def start(self, seed: int) -> Any:
        return np.zeros(sum(memory_sizes(self.policy)), np.float32)

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        spec, nothing = self.spec, jnp.zeros(0)
        given = Given(
            obs=obs[spec.visible] if len(obs) > len(spec.visible) else obs,
            noise=self.noise_scale * cue.noise,
            mask=cue.mask.astype(float) if spec.masked else nothing,
            controller_action=cue.proposal if spec.correction else nothing,
            last_cost=cue.last_cost,
            memory=carry,
        )
        action, carry = act(self.policy, given)
        return carry, action


class TracedCorrection(Traced):
    """A traced `base` under a `correction`. An illegal proposal is passed on, to be reported."""

    base: Traced
    correction: Traced

    @property
    def spec(self) -> Spec:
        return self.base.spec

    @property
    def noise_size(self) -> int:
        return self.correction.noise_size

    def instance(self) -> LiveController:
        return Corrected(self.base, self.correction).instance()

    def start(self, seed: int) -> Any:
        return self.base.start(seed), self.correction.start(seed)

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        theirs, proposal = self.base.act(carry[0], obs, cue)
        ours, action = self.correction.act(carry[1], obs, cue._replace(proposal=proposal))
        bounds = np.array([self.spec.action_low, self.spec.action_high])
        legal = (jnp.abs(proposal - jnp.clip(proposal, *bounds)) <= bound_slack(*bounds)).all()
        return (theirs, ours), jnp.where(legal, action, proposal)


class Constant(Traced):
    """Always the same `action` [action size], but a masked choice moves to an allowed one."""

    action: Any
    task: Spec = struct.field(pytree_node=False)

    @property
    def spec(self) -> Spec:
        return self.task

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        if not self.task.masked:
            return carry, self.action
        is_choice, counts = self.task.is_choice, self.task.choice_counts
        scores = cue.mask * (1 + one_hot_choices(self.task, self.action))
        picks = jnp.stack([one.argmax() for one in jnp.split(scores, np.cumsum(counts)[:-1])])
        return carry, self.action.at[is_choice].set(
            np.array(self.task.action_low)[is_choice] + picks
        )


class Function(Traced):
    """A pure function of the observation, as the environment has it, `StepInputs` and `knobs`."""

    function: Callable[..., Any] = struct.field(pytree_node=False)
    task: Spec = struct.field(pytree_node=False)
    knobs: dict[str, Any] = struct.field(default_factory=dict)

    @property
    def spec(self) -> Spec:
        return self.task

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        action = self.function(unflatten(self.task.observation_structure, obs), cue, **self.knobs)
        action = jnp.asarray(flatten(jnp, self.task.action_structure, action), float)
        if action.shape != (size := self.task.action_size,) and not action.size == size == 1:
            raise TypeError(f"the action has shape {action.shape}")
        return carry, action.reshape(size)


def policy_sha256(policy: Policy) -> str:
    """The hash of all that decides one seed's actions. Stored verdicts rely on its formula."""
    spec = policy.spec
    mirror = dataclasses.astuple(spec.symmetry) if spec.symmetry else None
    bounds = np.array([spec.action_low, spec.action_high], np.float32).tolist()
    form = policy.activation, policy.compresses, bounds, mirror, spec.observation_offset
    total = hashlib.sha256(repr(form).encode())
    if spec.is_whole.any() or spec.critic_only or spec.memory_size or spec.correction:
        kinds = [flags.tolist() for flags in (spec.is_whole, spec.is_choice, spec.visible)]
        inputs = spec.masked, spec.correction, spec.memory_size, spec.memory_period
        total.update(repr((kinds, inputs, policy.greedy, policy.passive)).encode())
    for array in jax.tree.leaves(policy):
        total.update(repr(np.shape(array)).encode() + np.asarray(array, "<f4").tobytes())
    return total.hexdigest()


def sampling(policy: Policy) -> Network:
    """One seed's policy, acting with its noise."""
    return Network(jax.tree.map(np.asarray, policy), np.float32(1))


def corrected(base: Candidate, correction: Candidate, has_own_state: bool) -> Candidate:
    """`base` under `correction`. It is traced if both are, and the environment is ours."""

    def whole(way: Any) -> Any:
        is_traced = isinstance(base.mean_action, Traced) and isinstance(way, Traced)
        kind: Any = TracedCorrection if is_traced and not has_own_state else Corrected
        return way and kind(base.mean_action, way)

    return base._replace(
        name=correction.name,
        sha256=correction.sha256,
        mean_action=whole(correction.mean_action),
        sampling=whole(correction.sampling),
        opened=merged(correction.opened, base.opened),
        findings=Findings(*map(operator.add, base.findings[:2], correction.findings[:2])),
    )


def as_candidate(policy: Policy, name: str, source: Any = None) -> Candidate:
    """One seed's policy in both of its ways of acting.

    If the `Source` that is given has a controller, it is the whole of the two.
    """
    noisy = sampling(policy)
    own = Candidate(name, policy_sha256(policy), noisy.replace(noise_scale=np.float32(0)), noisy)
    if source is None or source.controller is None or not policy.spec.correction:
        return own
    if policy.passive:
        return source.controller._replace(name=name, sha256=own.sha256)
    return corrected(source.controller, own, source.has_own_state)
