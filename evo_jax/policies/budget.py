"""How many episodes a verdict plays. It is fixed before any of them is played."""

import math

from evo_jax.config.job import Job
from evo_jax.envs.source import Source

# With this many violations expected at the target, a rate of 0.7 of it is confirmed 19 times in 20.
_VIOLATIONS = 100
_USUAL_EPISODES, _FEWEST_EPISODES = 1000, 20
_FREE_SECONDS = 30.0


def affordable_steps(job: Job, source: Source) -> float:
    """A share of training's steps: less on the host, where stepping is most of the work."""
    return (0.25 if source.simulator is None else 0.1) * job.total_steps


def verdict_size(target: float, steps: float, length: float, speed: float) -> int:
    """Episodes for each seed, within `steps` or what training's `speed` gives in 30 seconds."""
    wanted = quick = max(math.ceil(_VIOLATIONS / target), _USUAL_EPISODES)
    while quick * length > _FREE_SECONDS * speed:
        quick //= 2
    return min(wanted, max(quick, int(steps / length), _FEWEST_EPISODES))
