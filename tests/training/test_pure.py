"""Training as a library: the pure function, the callback, and a run's state."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toys import TINY

import evo_jax
from evo_jax import InputError, RunError
from evo_jax.algorithms import cpo

SETTINGS = TINY | {"algo": "evo", "env": "toys:Throttle", "total_steps": 2000, "fisher_stride": 1}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return evo_jax.train(out=tmp_path_factory.mktemp("run"), seeds=(3, 4), **SETTINGS)


@pytest.fixture(scope="module")
def train():
    return evo_jax.make_train(**SETTINGS)


@pytest.mark.slow
def test_the_pure_function_trains_as_train_does(run, train):
    keys = jax.vmap(jax.random.key)(jnp.array([3, 4, 3]))
    limits = jnp.array([5.0, 5.0, 50.0])
    result = jax.jit(jax.vmap(lambda key, limit: train(key, cost_limit=limit)))(keys, limits)
    assert set(result.metrics) == set(run.metrics) - {"seed"}
    for index, (seed, rows) in enumerate(run.metrics.groupby("seed")):
        for name, values in result.metrics.items():
            np.testing.assert_allclose(values[index], rows[name], 2e-2, 1e-3, err_msg=name)
        own = jax.tree.map(lambda x, index=index: x[index], result.state)
        for part in (lambda state: state.policy, lambda state: state.estimators.critics.params):
            pairs = zip(*map(jax.tree.leaves, (part(own), part(run.state(seed)))), strict=True)
            for ours, theirs in pairs:
                np.testing.assert_allclose(ours, theirs, atol=5e-3)
    assert result.metrics["violation_rate"][2].max() == 0 < result.metrics["violation_rate"][0, 0]
    assert result.metrics["return"][2, -1] > result.metrics["return"][0, -1]


@pytest.mark.slow
def test_vmaps_nest_and_an_epoch_without_an_episode_has_no_return():
    train = evo_jax.make_train(**SETTINGS | {"algo": "ppo", "num_envs": 40, "fisher_stride": None})

    def over_rates(key):
        return jax.vmap(lambda rate: train(key, actor_lr=rate).metrics)(jnp.array([1e-9, 1e-2]))

    metrics = jax.vmap(over_rates)(jax.random.split(jax.random.PRNGKey(0), 3))
    assert metrics["kl"].shape == (3, 2, 5)
    assert metrics["kl"][:, 0].max() < 1e-6 < metrics["kl"][:, 1].min()
    assert len(np.unique(metrics["return"][:, 0, -1])) == 3
    assert (np.isnan(metrics["return"]) == (metrics["episodes"] == 0)).all()
    assert np.isnan(metrics["return"]).any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"num_envs": 4}, "num_envs cannot be traced"),
        ({"multiplier_lr": 0.1}, "multiplier_lr cannot be traced"),
        ({"gama": 0.9}, "Did you mean 'gamma'"),
        ({"gamma": 1.5}, "must be a number in"),
        ({"gamma": [0.9, 0.99]}, "jax.vmap"),
        ({"tail_quantile": 0.9}, "no effect"),
        ({"violation_target": 0.1}, "give make_train some violation_target"),
    ],
)
def test_a_setting_that_cannot_be_traced_is_refused(train, given, message):
    with pytest.raises(InputError, match=message):
        train(jax.random.key(0), **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"env": "plants:Valve"}, "needs a task in JAX"),
        ({"seeds": [1, 2]}, "jax.random.key"),
        ({"out": "runs/a"}, "takes no out"),
    ],
)
def test_what_is_no_pure_function_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        evo_jax.make_train(**SETTINGS | given)


@pytest.mark.slow
def test_a_callback_sees_each_epoch_and_can_end_or_break_off_the_run(run, tmp_path):
    seen = []

    def stop_at_third(rows):
        seen.append(rows)
        return rows["epoch"].iloc[0] == 3

    short = evo_jax.train(out=tmp_path / "a", seeds=(3, 4), callback=stop_at_third, **SETTINGS)
    assert short.summary["steps"] == short.config["total_steps"] == 1200
    pd.testing.assert_frame_equal(short.metrics, run.metrics[:6], check_dtype=False)
    pd.testing.assert_frame_equal(pd.concat(seen, ignore_index=True), short.metrics, False)

    with pytest.raises(ZeroDivisionError):
        evo_jax.train(out=tmp_path / "b", seeds=(3, 4), callback=lambda _: 1 / 0, **SETTINGS)
    pd.testing.assert_frame_equal(
        evo_jax.train(out=tmp_path / "b", resume=True).metrics, run.metrics
    )


class Broken:
    Settings, init = cpo.Settings, staticmethod(cpo.init)

    def update(self, state, batch, key, progress, hyper):
        return state._replace(pressure=jnp.log(state.pressure - 1)), {}


@pytest.mark.slow
def test_a_run_whose_every_update_is_skipped_fails_and_names_the_field(tmp_path):
    with pytest.raises(RunError, match=r"every update was skipped.*state\.pressure"):
        evo_jax.train(out=tmp_path, **SETTINGS | {"algo": Broken, "total_steps": 1e6})
    assert len(evo_jax.load(tmp_path).metrics) == 10 and not (tmp_path / "summary.json").exists()
