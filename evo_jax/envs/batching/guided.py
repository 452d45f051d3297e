"""A JAX environment that reports a controller's action after each observation."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.controller import Candidate, StepInputs
from evo_jax.envs.protocol import JaxEnv, Spec, info_of
from evo_jax.envs.rules import Rules


class GuidedState(NamedTuple):
    """The environment's own state, the controller's, and the episode's costs so far."""

    inner: Any
    carry: Any
    totals: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Guided:
    """A `JaxEnv` in which a traced `controller` proposes each action."""

    env: JaxEnv
    rules: Rules
    controller: Any

    @classmethod
    def by(cls, candidate: Candidate, env: JaxEnv, rules: Rules) -> "Guided":
        """`env`, in which `candidate` proposes without noise."""
        return cls(env, rules, jax.tree.map(jnp.asarray, candidate.mean_action))

    @property
    def spec(self) -> Spec:
        return self.env.spec

    def info(self, state: GuidedState) -> Mapping[str, Any]:
        return info_of(self.env, state.inner)

    def _proposed(self, state: GuidedState, reported: Any, cost: Any) -> tuple[Any, jax.Array]:
        spec, (totals, rise, given) = self.spec, self.rules.told(jnp, state.totals, cost)
        obs, mask, *_ = spec.split(jnp.asarray(reported, float))
        cue = StepInputs(
            rise, given, jnp.zeros(spec.action_size), mask > 0 if spec.masked else None
        )
        carry, action = self.controller.act(state.carry, obs, cue)
        return GuidedState(state.inner, carry, totals), jnp.hstack([obs, mask, action])

    def reset(self, key: jax.Array) -> tuple[Any, jax.Array]:
        inner, reported = self.env.reset(key)
        totals = jnp.zeros(max(len(self.rules.names), 1))
        carry = jax.tree.map(jnp.asarray, self.controller.start(0))
        return self._proposed(GuidedState(inner, carry, totals), reported, 0.0)

    def step(self, state: GuidedState, action: jax.Array) -> tuple[Any, Any, Any, Any, Any]:
        inner, reported, reward, cost, terminated = self.env.step(state.inner, action)
        return (
            *self._proposed(state._replace(inner=inner), reported, cost),
            reward,
            cost,
            terminated,
        )
