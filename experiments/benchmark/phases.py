"""Each phase's share of an epoch of EVO, by timing ever longer parts of it for one seed.

It also sets the update's arithmetic beside the best rate of matrix products. Run it on one core.
"""

import functools
import timeit
from typing import Any, cast

import jax
import numpy as np

from evo_jax.algorithms import cpo, evo
from evo_jax.algorithms.common.on_policy.estimates import estimate
from evo_jax.algorithms.evo import Settings as EvoSettings
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.jobs.resolution import resolve
from evo_jax.tasks.backends.jax.env import PlanarEnv
from evo_jax.tasks.navigation import NAVIGATION_TASKS
from evo_jax.training import epoch, rollout
from experiments.benchmark.measuring import header, row

# A device's share of six seeds on two cores. They share a rollout, and update one by one.
_SEEDS = 3
_ROUNDS = 9
_ENV = DeviceEnv(PlanarEnv(NAVIGATION_TASKS["SafetyPointGoal1-v0"]))


def _seconds(*calls: tuple[Any, ...]) -> np.ndarray:
    """Each call's best time. They take turns, so that a slow spell cannot fall on one alone."""
    compiled = [functools.partial(jax.jit(function), *rest) for function, *rest in calls]

    def once(call: Any) -> float:
        return timeit.timeit(lambda: jax.block_until_ready(call()), number=1)

    return np.min([[once(call) for call in compiled] for _ in range(_ROUNDS)], axis=0)


def phase_seconds(hyper: EvoSettings) -> dict[str, float]:
    state = jax.jit(functools.partial(epoch.init_state, evo, _ENV))(
        jax.random.split(jax.random.PRNGKey(0), _SEEDS), hyper
    )
    noise = rollout.draw_noise(state.key, hyper.rollout_length, hyper.num_envs, 2)
    collect = functools.partial(rollout.collect, _ENV)
    _, batches = jax.jit(collect)(state.learner.policy, state.actors, noise)

    learner, key = jax.tree.map(lambda x: x[0], (state.learner, state.key))
    batch, core = jax.tree.map(lambda x: x[:, 0], batches), cpo.State(*learner[:3])
    rolling, critics, with_step, whole = _seconds(
        (collect, state.learner.policy, state.actors, noise),
        (estimate, core.estimators, core.policy, batch, key, hyper),
        (cpo.update, core, batch, key, 0.0, hyper),
        (evo.update, learner, batch, key, 0.0, hyper),
    )
    return {
        "rollout": rolling / _SEEDS,
        "advantages and critics": critics,
        "policy step": with_step - critics,
        "tail fits and replay": whole - with_step,
    }


def matrix_rate() -> float:
    """Operations a second in one large float32 product."""
    size = 1024
    matrix = jax.numpy.ones((size, size))
    return 2 * size**3 / _seconds((jax.numpy.matmul, matrix, matrix))[0]


def update_operations(hyper: EvoSettings) -> float:
    """The operations of the hidden layers, in two critics' passes and two conjugate gradients."""
    widths = _ENV.spec.observation_size, *hyper.hidden_sizes
    first, *later = np.multiply(widths[:-1], widths[1:])
    gradient, fisher = 4 * first + 6 * sum(later), 4 * first + 8 * sum(later)
    each = hyper.critic_passes * gradient + hyper.cg_iterations * fisher / hyper.fisher_stride
    return 2.0 * hyper.steps_per_epoch * each


if __name__ == "__main__":
    presets = {
        name: cast(EvoSettings, resolve({"preset": name}).hyper) for name in ("default", "paper")
    }
    default, paper = measured = [phase_seconds(hyper) for hyper in presets.values()]
    header("share of an epoch on Goal1", *presets)
    for phase in default:
        row(phase, *(f"{one[phase] / sum(one.values()):.0%}" for one in measured))
    rate = update_operations(presets["paper"]) / (sum(paper.values()) - paper["rollout"])
    best = matrix_rate()
    header("the paper's update on one core, GFLOPS", "a large product", "share")
    row(rate / 1e9, best / 1e9, f"{rate / best:.0%}")
