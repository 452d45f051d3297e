"""A trained policy as a plain function, with the same inputs and outputs as its ONNX export."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from evo_jax.algorithms.common.policy import Policy
from evo_jax.controllers.circuit import Circuit, lower
from evo_jax.envs.actions import inner_float32
from evo_jax.envs.controller import Candidate, StepInputs
from evo_jax.envs.corrected import Proposer
from evo_jax.envs.masks import Masks
from evo_jax.envs.memory import first_memory, next_memory
from evo_jax.envs.spaces import space_of
from evo_jax.envs.spec import Spec
from evo_jax.envs.structure import flatten, unflatten
from evo_jax.errors import InputError
from evo_jax.precision import in_float32
from evo_jax.violations import shares_used

_NO_MASK = "this policy obeys masks. Give it mask=env.action_masks(), or ones if all is allowed."


class Given(NamedTuple):
    """The inputs of an exported policy, each [..., size] except `last_cost`. Some may be empty."""

    obs: Any  # The entries that the policy sees, which `centred` has prepared.
    noise: Any
    mask: Any
    controller_action: Any
    last_cost: Any
    memory: Any


def memory_sizes(policy: Policy) -> list[int]:
    """The lengths of the parts of `memory`, which is all zeros at an episode's start.

    They are Saute's budget; and with `--memory` the steps for which the last action has been held,
    the last observation, that action, and the statistics.
    """
    spec = policy.spec
    remembered = [1, len(spec.visible), spec.action_size, spec.memory_size]
    return [int(policy.budget is not None), *(size * bool(spec.memory_size) for size in remembered)]


def input_shapes(policy: Policy) -> Given:
    """The shape of each input, for one episode."""
    spec, sizes = policy.spec, policy.spec.input_sizes
    vectors = len(spec.visible), spec.action_size, sizes.mask, sizes.proposal
    return Given._make([*((size,) for size in vectors), (), (sum(memory_sizes(policy)),)])


def whole_observation(spec: Spec, obs: jax.Array) -> jax.Array:
    """`obs`, with some entry standing in for each that is only for the critics."""
    if not spec.critic_only:
        return obs
    places = np.zeros(spec.observation_size, int)
    places[spec.visible] = np.arange(len(spec.visible))
    return obs[..., places]


def act(policy: Policy, given: Given) -> tuple[jax.Array, jax.Array]:
    """Return the flat action and the next `memory`."""
    spec, obs, remaining = policy.spec, given.obs, None
    ends = np.cumsum(memory_sizes(policy))[:-1]
    saved, held, last_obs, last_action, last_statistics = jnp.split(given.memory, ends, -1)
    if (budget := policy.budget) is not None:
        # What would remain if this step had no cost, less the first budget, so that it starts at 0.
        remaining = budget.spend((budget.start + saved) * budget.gamma, given.last_cost)
        saved = remaining / budget.gamma - budget.start
    statistics = last_statistics
    if spec.memory_size:
        later = next_memory(spec, last_statistics, last_obs, last_action, obs)
        statistics = jnp.where(held > 0, later, first_memory(spec, obs))
    parts = whole_observation(spec, obs), given.mask, given.controller_action, statistics
    inputs = jnp.concatenate(parts, -1)
    action = policy.to_task(policy.distribution(inputs, remaining).sample(given.noise), inputs)
    action = jnp.clip(action, *inner_float32(spec.action_low, spec.action_high))
    if not spec.memory_size:
        return action, saved
    memory = jnp.concatenate([saved, jnp.ones_like(held), obs, action, statistics], -1)
    if spec.memory_period == 1:
        return action, memory
    # A memory means what it meant in training only if each action is held for as long as it was.
    holds = (held > 0) & (held < spec.memory_period)
    kept = jnp.concatenate([saved, held + 1, last_obs, last_action, last_statistics], -1)
    return jnp.where(holds, last_action, action), jnp.where(holds, kept, memory)


_act = jax.jit(in_float32(act))


def circuit_of(policy: Policy) -> Circuit:
    """`act` as a circuit for an export, with only the inputs and outputs that the policy has."""
    shapes = input_shapes(policy)._asdict()
    used = {name: shape for name, shape in shapes.items() if shape != (0,)}
    if policy.budget is None:
        del used["last_cost"]

    def function(*inputs: jax.Array) -> dict[str, jax.Array]:
        blanks = {name: jnp.zeros(shape) for name, shape in shapes.items()}
        action, memory = act(policy, Given(**blanks | dict(zip(used, inputs, strict=True))))
        return {"action": action} | ({"next_memory": memory} if memory.size else {})

    return in_float32(lower)(function, used)


def described(spec: Spec) -> dict[str, list[dict[str, Any]]]:
    """The parts of a nested `obs` and `action`, in the order in which an export has them."""
    forms = {"obs": spec.visible_structure, "action": spec.action_structure}
    return {name: [leaf._asdict() for leaf in form] for name, form in forms.items() if form}


def visible_offset(spec: Spec) -> np.ndarray:
    """What is subtracted from the entries that the policy sees. It is empty if nothing is."""
    return np.array(spec.observation_offset)[spec.visible if spec.observation_offset else []]


def centred(spec: Spec, obs: Any) -> Any:
    """Flat, visible observations less the spec's offset, subtracted in double precision."""
    if not spec.observation_offset or np.shape(obs)[-1:] != (len(spec.visible),):
        return obs
    return np.asarray(obs, float) - visible_offset(spec)


class Actor:
    """A trained policy that maps observations to actions in the task's units and range.

    If the environment's observations or actions are nested, such as dictionaries, it takes and
    returns the same structure. It also accepts flat observations.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = jax.tree.map(jnp.asarray, policy)
        self._shapes, self._masks = input_shapes(policy), Masks(policy.spec.action_space)

    @property
    def tracks_budget(self) -> bool:
        """Whether calls take `last_cost`, as those of Saute and Simmer do."""
        return self._policy.budget is not None

    @property
    def has_memory(self) -> bool:
        """Whether calls take `memory`, and return (action, next_memory)."""
        return self._shapes.memory != (0,)

    def _flat(self, obs: Any) -> Any:
        """Return `obs` as an array [..., size] of what the policy sees, flattened if nested."""
        structure, size = self._policy.spec.visible_structure, self._shapes.obs
        try:
            is_array = hasattr(obs, "shape") and structure and structure[0].path
            return obs if is_array else flatten(np, structure, obs)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            if not isinstance(obs, dict | tuple) and np.shape(obs)[-1:] == size:
                return obs
            raise InputError(f"obs is not as the environment gives it: {error!r}") from None

    def _flat_mask(self, mask: Any, batch: tuple[int, ...]) -> Any:
        if not self._policy.spec.masked:
            if mask is not None and self._masks.size:
                raise InputError("this policy was trained without masks, and cannot obey one.")
            return None
        if mask is None:
            raise InputError(_NO_MASK)
        if not batch:
            return self._masks.checked(mask)
        if np.shape(mask)[:-1] != batch:
            return mask  # Its shape is refused with the others'.
        return np.apply_along_axis(self._masks.checked, -1, np.asarray(mask))

    def _flat_proposal(self, action: Any) -> Any:
        if not (spec := self._policy.spec).correction:
            return action
        if action is None:
            raise InputError(
                "this policy corrects a controller. Give it controller_action=, or use "
                "run.controller(), which is the whole."
            )
        try:
            return flatten(np, spec.action_structure, action)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"controller_action is not an action: {error!r}") from None

    def __call__(
        self,
        obs: Any,
        noise: Any = None,
        last_cost: Any = None,
        memory: Any = None,
        *,
        mask: Any = None,
        controller_action: Any = None,
    ) -> Any:
        """Choose actions for one observation or a batch of them.

        Args:
            obs: The observations, [..., observation size] or nested as the environment gives them.
                Parts that are only for the critics may be left out.
            noise: Standard normal noise [..., action size], to sample actions. Default: act by the
                mean of the policy's Gaussian, and by the likeliest of its choices.
            last_cost: If `tracks_budget`, the previous step's cost, [...].
            memory: If `has_memory`, what the previous call returned. At the start of an episode,
                leave this and `last_cost` out, or pass zeros.
            mask: If the environment has `action_masks()`, what that says. A batch's is flat.
            controller_action: For a correction, the action of the controller that it corrects.

        Returns:
            The actions [..., action size], or (actions, next memory) if `has_memory`.
        """
        spec = self._policy.spec
        obs = jnp.asarray(centred(spec, self._flat(obs)), float)
        batch = obs.shape[:-1]
        mask, proposal = self._flat_mask(mask, batch), self._flat_proposal(controller_action)
        given = Given(obs, noise, mask, proposal, last_cost, memory if self.has_memory else None)
        inputs = []
        for name, value, own in zip(Given._fields, given, self._shapes, strict=True):
            shape = (*batch, *own)
            inputs.append(np.zeros(shape) if value is None else jnp.asarray(value, float))
            if inputs[-1].shape != shape:
                raise InputError(f"{name} must have shape {shape}, but has {inputs[-1].shape}")
        action, memory = _act(self._policy, Given._make(inputs))
        if spec.action_structure:
            action = unflatten(spec.action_structure, np.asarray(action))
        return (action, memory) if self.has_memory else action


class RunController:
    """A trained policy as a controller: `reset()` before each episode, and then one call a step.

    It takes the mean action, and keeps its own memory. `limits` are those of any named costs, and
    `base` is the controller that it corrects, if there is one.
    """

    def __init__(
        self, policy: Policy, limits: dict[str, float] | None, base: Candidate | None = None
    ) -> None:
        self._policy, self._actor, self._limits = policy, Actor(policy), limits or {}
        self._base, self._proposer = base, Proposer(base.mean_action) if base else None
        # Some environments clip real actions themselves, so their bounds are not checked here.
        spec, self._episodes = policy.spec, itertools.count()
        low, high = np.where(
            spec.is_whole, [spec.action_low, spec.action_high], [[-np.inf], [np.inf]]
        )
        self._space = space_of(tuple(low), tuple(high), spec.action_structure)
        self._needs_cost = self._actor.tracks_budget or bool(
            self._proposer and self._proposer.needs_cost
        )
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._memory, self._totals, self._has_acted = None, np.zeros(len(self._limits)), False
        self._carry = self._proposer.start(next(self._episodes)) if self._proposer else None

    def _single_cost(self, cost: Any) -> Any:
        """The rise in the largest share of a limit, which is what the policy saw in training."""
        if not isinstance(cost, Mapping):
            return cost
        before, self._totals = (
            self._totals,
            self._totals
            + [cost[name] if limit else max(cost[name], 0) for name, limit in self._limits.items()],
        )
        shares = shares_used(np, np.stack([before, self._totals]), list(self._limits.values()))
        return float(np.diff(shares.max(axis=1))[0])

    def __call__(self, obs: Any, last_cost: Any = None, mask: Any = None) -> Any:
        """The action for `obs`, under the `mask` of an environment that has `action_masks()`.

        `last_cost`, of the step before, is for Saute, Simmer, or a corrected controller's own use.
        """
        if self._needs_cost and last_cost is None and self._has_acted:
            raise InputError(
                "this policy tracks its budget. Give it last_cost after its first step."
            )
        if self._policy.spec.masked and mask is None:
            raise InputError(_NO_MASK)
        self._has_acted = True
        if last_cost is None:
            last_cost = dict.fromkeys(self._limits, 0.0) or 0.0
        cost, proposal = self._single_cost(last_cost), None
        if self._proposer:
            cue = StepInputs(cost, last_cost, None, mask, self._space)
            self._carry, proposal = self._proposer.act(self._carry, obs, cue)
            if self._policy.passive:
                return proposal
        cost = cost if self._actor.tracks_budget else None
        action = self._actor(obs, None, cost, self._memory, mask=mask, controller_action=proposal)
        if self._actor.has_memory:
            action, self._memory = action
        return np.asarray(action) if isinstance(action, jax.Array) else action
