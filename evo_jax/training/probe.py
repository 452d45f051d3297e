"""Probes a task with random actions, to choose an action repeat and to test its symmetry."""

import math
from typing import NamedTuple

import jax
import numpy as np

from evo_jax.compiling import run_once
from evo_jax.envs.source import Source
from evo_jax.envs.symmetry import Symmetry
from evo_jax.errors import InputError
from evo_jax.logs import log
from evo_jax.precision import in_float32

_ENVS, _STEPS = 32, 250
_SHARE, _FEWEST_ENVS, _FEWEST_STEPS = 0.05, 4, 10
LONGEST_REPEAT = 5
_ACTIONS_IN_A_CORRELATION_TIME, FEWEST_ACTIONS = 6, 100
_STANDARD_ERRORS = 8.0  # A moment that changes by more than this disproves a symmetry.


class RandomSteps(NamedTuple):
    """Steps under random actions in [-1, 1]. Each field is [time, environments, ...]."""

    obs: np.ndarray
    action: np.ndarray
    next_obs: np.ndarray
    reward: np.ndarray
    cost: np.ndarray
    done: np.ndarray


def try_at_random(
    source: Source, num_envs: int, total_steps: int, for_symmetry: bool
) -> RandomSteps:
    """Take up to 250 uniformly random steps in each of about 32 environments of `source`.

    A simulator on the host runs at most `num_envs` of them at a time, and takes about a twentieth
    of the run's `total_steps`. It gets fewer environments first, unless the trial is
    `for_symmetry`, whose test needs them all.
    """
    spec, count, steps = source.spec, _ENVS, min(_STEPS, source.spec.max_episode_steps)
    if source.on_host:
        affordable = int(_SHARE * total_steps)
        count = count if for_symmetry else min(max(affordable // steps, _FEWEST_ENVS), count)
        steps = min(max(affordable // count, _FEWEST_STEPS), steps)
    width = min(num_envs, count) if source.on_host else count
    low, high = np.array([spec.action_low, spec.action_high], np.float32)
    shape = (-(-count // width), steps, 1, width, spec.action_size)
    rounds = []
    log.info("Trying %s random steps, to see what suits the task.", f"{math.prod(shape[:4]):,}")
    with source.batched(width) as env:

        @run_once
        @in_float32
        def play(key: jax.Array, actions: jax.Array) -> RandomSteps:
            def step(carry: tuple, action: jax.Array) -> tuple[tuple, RandomSteps]:
                state, obs = carry
                state, new = env.step(state, (high + low) / 2 + (high - low) / 2 * action)
                outcome = new.final_obs, new.reward, new.cost, new.terminated | new.truncated
                return (state, new.obs), RandomSteps._make(x[0] for x in (obs, action, *outcome))

            first = env.reset(key[None], width, spec.max_episode_steps)
            return jax.lax.scan(step, first, actions)[1]

        for index, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, shape)):
            rounds.append(
                jax.device_get(env.run(play, jax.random.PRNGKey(index), np.float32(actions)))
            )
            env.check()
    return RandomSteps._make(np.concatenate(parts, axis=1) for parts in zip(*rounds, strict=True))


def suited_repeat(trial: RandomSteps) -> int:
    """Return the action repeat that suits the task in `trial`: 5 if it changes slowly, else 1.

    For a repeat of 5, a sixth of the observations' median correlation time must round to 5 steps or
    more, and an episode must still have 100 actions. A faster task gets no repeat at all, because
    there a policy trained with even a short one can act quite differently without it.
    """
    obs, next_obs = (x.reshape(-1, x.shape[-1]).astype(float) for x in (trial.obs, trial.next_obs))
    change = np.mean((next_obs - obs) ** 2, axis=0)
    times = 2 * obs.var(axis=0)[change > 1e-12] / change[change > 1e-12]
    slow = np.median(times) / _ACTIONS_IN_A_CORRELATION_TIME if times.size else 1
    length = trial.done.size / max(trial.done.sum(), 1)
    suits = min(round(slow), length // FEWEST_ACTIONS) >= LONGEST_REPEAT
    return LONGEST_REPEAT if suits else 1


def check_symmetry(trial: RandomSteps, symmetry: Symmetry) -> None:
    """Raise `InputError` if the random steps in `trial` contradict the mirror `symmetry`.

    Under a true symmetry, the steps and their reflections have the same first and second moments.
    """

    def moments(obs: np.ndarray, action: np.ndarray, next_obs: np.ndarray) -> np.ndarray:
        others = np.stack([trial.reward, trial.cost, np.ones_like(trial.cost)], axis=-1)
        values = np.concatenate([obs, next_obs - obs, action, others], axis=-1, dtype=float)
        return values.transpose(1, 2, 0) @ values.transpose(1, 0, 2)

    actual = moments(trial.obs, trial.action, trial.next_obs)
    reflected = moments(
        symmetry.observation(trial.obs),
        symmetry.action(trial.action),
        symmetry.observation(trial.next_obs),
    )
    gap = actual - reflected
    noise = gap.std(axis=0, ddof=1) / np.sqrt(len(gap)) + 1e-5 * np.abs(actual).mean(axis=0) + 1e-9
    if (scores := np.abs(gap.mean(axis=0)) / noise).max() > _STANDARD_ERRORS:
        entries = range(trial.obs.shape[-1])
        names = [
            f"{kind} {i}" for kind in ("observation", "the change in observation") for i in entries
        ]
        names += [f"action {i}" for i in range(trial.action.shape[-1])]
        names += ["the reward", "the cost", "a constant"]
        first, second = np.unravel_index(scores.argmax(), scores.shape)
        raise InputError(
            f"the environment's symmetry does not hold: in the mirror, {names[first]} relates "
            f"otherwise to {names[second]}. Mend it, or train with --nosymmetry."
        )
