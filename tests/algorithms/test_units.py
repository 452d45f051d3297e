"""What an algorithm learns does not depend on the units of the task."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import TINY, Throttle, make_batch

from evo_jax.algorithms.registry import ALGORITHMS, MODULES
from evo_jax.envs.batching.device import DeviceEnv
from evo_jax.jobs.resolution import resolve
from evo_jax.settings.declarations import with_traced
from evo_jax.training import epoch
from evo_jax.training.units import CostScale

# These have a setting in the reward's units: the unsafe reward, or the entropy's weight.
IN_REWARD_UNITS = ("saute", "simmer", "sac_lag", "wcsac")


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled:
    """Throttle, whose observations, rewards and costs are multiplied by `units`."""

    units: jax.Array
    spec = Throttle.spec

    def reset(self, key):
        state, obs = Throttle().reset(key)
        return state, self.units[0] * obs

    def step(self, state, action):
        state, *values, ended = Throttle().step(state, action)
        return state, *(unit * x for unit, x in zip(self.units, values, strict=True)), ended


def costs_in_training(algo, hyper, units):
    """The mean cost of an episode in each of 30 epochs, in Throttle's own units."""
    env, hyper = DeviceEnv(Scaled(units)), with_traced(hyper, cost_limit=5 * units[2])
    run = functools.partial(epoch.run_epoch, MODULES[algo], env, False, hyper=hyper)
    state = epoch.init_state(MODULES[algo], env, jax.random.PRNGKey(0)[None], hyper)
    episodes = jax.lax.scan(run, state, jnp.arange(30) / 30)[1].episodes
    return jnp.mean(episodes.episode_cost, (1, 2, 3), where=episodes.finished) / units[2]


@pytest.mark.slow
@pytest.mark.parametrize("algo", [name for name in ALGORITHMS if "target" not in name])
def test_other_units_give_the_same_training(algo):
    """Powers of two round alike. The first epoch acts before any observation has been measured."""
    faster = {"actor_lr": 3e-3, "multiplier_lr": 0.1, "buffer_size": 4000, "fisher_stride": 1}
    job = resolve({"algo": algo} | TINY)
    hyper = job.changed(**{k: v for k, v in faster.items() if k in job.hyper_names}).hyper
    trained = jax.jit(functools.partial(costs_in_training, algo, hyper))
    usual, reward = trained(jnp.ones(3)), 1.0 if algo in IN_REWARD_UNITS else 2.0**-20
    assert abs(usual[-1] - usual[0]) > 0.5
    for units in ([1, reward, 2.0**-10], [1, 1 / reward, 2.0**20]):
        np.testing.assert_allclose(trained(jnp.array(units)), usual, rtol=0.01)
    np.testing.assert_allclose(
        trained(jnp.array([2.0**-20, 1, 1]))[-10:].mean(),
        usual[-10:].mean(),
        0.2,
        0.1 * (algo == "sac_lag"),  # Its cost ends near 0.
    )


def test_costs_of_zero_or_one_have_the_unit_one_however_rare_they_are():
    scale, hyper = CostScale(jnp.zeros(()), jnp.zeros(())), resolve({}).hyper
    rng = np.random.default_rng(0)
    for rate in (0.0, 0.001, 0.5, 0.0):
        scale = scale.updated(make_batch(rng.random((100, 50)) < rate, np.zeros((100, 50))), 1)
        assert scale.unit(hyper) == pytest.approx(1, rel=1e-5)
