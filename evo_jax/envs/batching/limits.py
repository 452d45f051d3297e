"""Turns named costs into the single cost that every algorithm learns from."""

import dataclasses
from collections.abc import Callable, Mapping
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


@dataclasses.dataclass(frozen=True)
class Limited:
    """A `BatchedEnv` whose cost is the rise in the largest share of a limit used so far.

    An episode's cost is then above 1 exactly if one of its named costs is above its limit.
    Watched values are added up as named costs are, and have no limit.
    """

    env: BatchedEnv
    limits: tuple[float, ...]  # In the order of the spec's names. Empty for a single cost.

    @property
    def spec(self) -> Spec:
        return self.env.spec

    @property
    def on_host(self) -> bool:
        return self.env.on_host

    def reset(self, keys: jax.Array, num_envs: int, stagger: int) -> tuple[LimitedState, jax.Array]:
        state, obs = self.env.reset(keys, num_envs, stagger)
        zeros = jnp.zeros((*obs.shape[:2], *self.spec.cost_shape))
        return LimitedState(state, zeros, zeros), obs

    def prepared(self, state: LimitedState, steps: int) -> LimitedState:
        return state._replace(batch=self.env.prepared(state.batch, steps))

    def step(
        self, state: LimitedState, action: jax.Array, repeat: int = 1
    ) -> tuple[LimitedState, Step]:
        batch, step = self.env.step(state.batch, action, repeat)
        totals, rounding = accumulate(state.totals, state.rounding, step.cost)
        if self.limits:
            costs = (x[..., : len(self.limits)] for x in (state.totals, totals))
            before, after = (shares_used(jnp, x, self.limits).max(-1) for x in costs)
            cost = after - before
        else:
            cost = step.cost[..., 0]
        running = ~(step.terminated | step.truncated)[..., None]
        state = LimitedState(batch, totals * running, rounding * running)
        return state, step._replace(cost=cost, named_costs=totals)

    def run(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return self.env.run(program, *arguments)

    def check(self) -> None:
        self.env.check()


def with_limits(env: BatchedEnv, limits: Mapping[str, float] | None) -> BatchedEnv:
    """`env`, with one cost. `limits` has a limit for each of its named costs, if it has any."""
    if not env.spec.cost_shape:
        return env
    return Limited(env, tuple((limits or {})[name] for name in env.spec.cost_names))
