"""Adds a policy's memory to the observations of a batch, so that no algorithm need know of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.memory import first_memory, next_memory
from evo_jax.envs.protocol import BatchedEnv, Spec, Step


class RememberingState(NamedTuple):
    """The batch's own state, and the policy's last inputs [seeds, environments, input size]."""

    batch: Any
    inputs: jax.Array


@dataclasses.dataclass(frozen=True)
class Remembering:
    """A `BatchedEnv` whose observations end in the memory of their episode so far."""

    env: BatchedEnv

    @property
    def spec(self) -> Spec:
        return self.env.spec

    @property
    def on_host(self) -> bool:
        return self.env.on_host

    def _seen(self, reported: jax.Array) -> jax.Array:
        obs = self.spec.split(reported).obs
        return obs[..., self.spec.visible] if self.spec.critic_only else obs

    def _begun(self, reported: jax.Array) -> jax.Array:
        return jnp.concatenate([reported, first_memory(self.spec, self._seen(reported))], -1)

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[Any, jax.Array]:
        state, reported = self.env.reset(keys, num_envs, stagger)
        return RememberingState(state, inputs := self._begun(reported)), inputs

    def prepared(self, state: RememberingState, steps: int) -> RememberingState:
        return state._replace(batch=self.env.prepared(state.batch, steps))

    def step(self, state: RememberingState, action: jax.Array, repeat: int = 1) -> tuple[Any, Step]:
        batch, step = self.env.step(state.batch, action, repeat)
        before, after = self._seen(state.inputs), self._seen(step.final_obs)
        memory = next_memory(self.spec, self.spec.split(state.inputs).memory, before, action, after)
        final = jnp.concatenate([step.final_obs, memory], -1)
        ended = (step.terminated | step.truncated)[..., None]
        inputs = jnp.where(ended, self._begun(step.obs), final)
        return RememberingState(batch, inputs), step._replace(obs=inputs, final_obs=final)

    def run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return self.env.run(program, *arguments)

    def check(self) -> None:
        self.env.check()


def with_memory(env: BatchedEnv) -> BatchedEnv:
    """`env`, with the memory that its spec asks for, if any."""
    return Remembering(env) if env.spec.memory_size else env
