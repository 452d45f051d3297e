"""Starting from a trained run."""

import pytest
from toys import TINY, contents

import evo_jax
from evo_jax import InputError
from evo_jax.commands.judging import _to_evaluate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    settings = TINY | {"algo": "cpo", "env": "toys:Throttle", "seeds": (3, 4), "gamma": 0.9}
    return evo_jax.train(out=tmp_path_factory.mktemp("source"), total_steps=2e4, **settings)


@pytest.mark.parametrize(
    "changes", [{"cost_limit": 9}, {"algo": "auto", "violation_target": 0.1, **TINY}]
)
def test_a_run_starts_where_its_source_ended_and_leaves_it_alone(source, changes, tmp_path):
    before, scored = contents(source.path), source.evaluate(episodes=100, seed=4)
    run = evo_jax.train(init_from=source.path, out=tmp_path, seeds=4, total_steps=800, **changes)
    assert scored["return"] < 11  # An untrained policy earns 13.
    assert run.metrics["return"][0] == pytest.approx(scored["return"], rel=0.1)
    assert run.config["init_from"] == str(source.path) and run.config["hidden_sizes"] == [8]
    assert run.config["gamma"] == (0.997 if "algo" in changes else 0.9)
    assert contents(source.path) == before
    # No episode that scored its source is played again.
    jobs = (one._stored.job for one in (run, source))
    purposes = {_to_evaluate(source._stored, job, source.config["seeds"], 0)[1] for job in jobs}
    assert len(purposes) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"env": "toys:Lottery"}, "same sizes"),
        ({"activation": "relu"}, "conflicts"),
        ({"algo": "saute"}, "another kind of policy"),
    ],
)
def test_a_source_that_does_not_fit_is_refused(source, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(init_from=source.path, out=tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()
