"""Turns named costs into the single cost that every algorithm learns from."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from evo_jax.envs.protocol import BatchedEnv, Spec, Step
from evo_jax.violations import accumulate, shares_used


class LimitedState(NamedTuple):
    """The batch's own state, and its episodes' costs so far, [seeds, environments, names]."""

    batch: Any
    totals: jax.Array
    rounding: jax.Array

    @property
    def inner(self) -> Any:
        """The environments' own state, as in a `DeviceState`. A host's simulator has none."""
        return getattr(self.batch, "inner", ())


@dataclasses.dataclass(frozen=True)
class Limited:
    """A `BatchedEnv` whose cost is the rise in the largest share of a limit used so far.

    An episode's cost is then above 1 exactly if one of its named costs is above its limit.
    """

    env: BatchedEnv
    limits: tuple[float, ...]  # In the order of the spec's names.

    @property
    def spec(self) -> Spec:
        return self.env.spec

    @property
    def on_host(self) -> bool:
        return self.env.on_host

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[LimitedState, jax.Array]:
        state, obs = self.env.reset(keys, num_envs, stagger)
        zeros = jnp.zeros((*obs.shape[:2], len(self.limits)))
        return LimitedState(state, zeros, zeros), obs

    def stocked(self, state: LimitedState, steps: int) -> LimitedState:
        return state._replace(batch=self.env.stocked(state.batch, steps))

    def step(
        self, state: LimitedState, action: jax.Array, repeat: int = 1
    ) -> tuple[LimitedState, Step]:
        batch, step = self.env.step(state.batch, action, repeat)
        totals, rounding = accumulate(state.totals, state.rounding, step.cost)
        before, after = (shares_used(jnp, x, self.limits).max(-1) for x in (state.totals, totals))
        running = ~(step.terminated | step.truncated)[..., None]
        state = LimitedState(batch, totals * running, rounding * running)
        return state, step._replace(cost=after - before, named_costs=totals)

    def check(self) -> None:
        self.env.check()


def with_limits(env: BatchedEnv, limits: Mapping[str, float] | None) -> BatchedEnv:
    """`env`, with one cost. `limits` has a limit for each of its named costs, if it has any."""
    if not limits:
        return env
    return Limited(env, tuple(limits[name] for name in env.spec.cost_names))
