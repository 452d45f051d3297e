"""A controller under a learned correction, in a plain loop. Imports no JAX."""

import dataclasses
from typing import Any

import numpy as np

from evo_jax.envs.actions import checker
from evo_jax.envs.controller import Controller, LiveController, StepInputs, python_in
from evo_jax.envs.live import own_copy
from evo_jax.envs.rules import Rules


class Proposer:
    """The controller that a policy corrects. It acts without noise, and its actions are checked."""

    def __init__(self, controller: Controller) -> None:
        self._live = controller.instance()
        self._no_noise = np.zeros(self._live.noise_size, np.float32)
        self._legal: Any = None
        self.needs_cost = getattr(self._live, "needs_cost", False)

    def start(self, seed: int) -> Any:
        return self._live.start(seed)

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        self._legal = self._legal or checker(cue.space)
        carry, action = self._live.act(carry, own_copy(obs), cue._replace(noise=self._no_noise))
        return carry, self._legal(action, cue.mask)


@dataclasses.dataclass(frozen=True)
class Corrected:
    """A `Controller`: the `base` proposes each action, and the `correction` has the last word."""

    base: Controller
    correction: Controller

    @property
    def python(self) -> Any:
        return python_in(self.base)

    def instance(self) -> LiveController:
        return _Correcting(Proposer(self.base), self.correction.instance())


class _Correcting:
    def __init__(self, base: Proposer, correction: LiveController) -> None:
        self._base, self._correction, self.noise_size = base, correction, correction.noise_size
        self.needs_cost = base.needs_cost or getattr(correction, "needs_cost", False)

    def start(self, seed: int) -> tuple[Any, Any]:
        return self._base.start(seed), self._correction.start(seed)

    def act(self, carry: Any, obs: Any, cue: StepInputs) -> tuple[Any, Any]:
        theirs, proposal = self._base.act(carry[0], obs, cue)
        ours, action = self._correction.act(carry[1], obs, cue._replace(proposal=proposal))
        return (theirs, ours), action


class Follower:
    """Follows one of training's copies through its episodes, and proposes each action."""

    def __init__(self, controller: Controller, rules: Rules, space: Any) -> None:
        self._proposer, self._rules, self._space = Proposer(controller), rules, space

    def start(self, seed: int) -> None:
        """Begin an episode."""
        self._carry, self._steps = self._proposer.start(seed), 0
        self._totals = np.zeros(max(len(self._rules.names), 1))

    @property
    def is_out_of_time(self) -> bool:
        """Whether it has proposed as many actions as an episode can have."""
        return self._steps >= self._rules.time_limit

    def propose(self, obs: Any, mask: Any, cost: Any) -> Any:
        """The controller's action at `obs`, to which a step of this `cost` has led."""
        self._totals, rise, given = self._rules.told(np, self._totals, cost)
        cue, self._steps = StepInputs(rise, given, None, mask, self._space), self._steps + 1
        self._carry, action = self._proposer.act(self._carry, obs, cue)
        return action
