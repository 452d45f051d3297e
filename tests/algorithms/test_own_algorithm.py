"""An algorithm from a user's own file: the docs' example, and mistakes in it."""

import json
import sys

import jax.numpy as jnp
import pytest
from faulty import variant
from toys import TINY, Throttle, examples, flags

import evo_jax
from evo_jax import InputError, parts
from evo_jax.compat.legacy import LATER_FLAGS
from evo_jax.runs.plans import new_job
from evo_jax.sweeps.grid import read_sweep

(SOURCE,) = examples("algorithms.md")
exec(SOURCE, EXAMPLE := {})
Switching = EXAMPLE["Switching"]


@pytest.mark.slow
def test_the_example_trains_resumes_and_is_used_without_its_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "switching.py").write_text(SOURCE)
    algo = "--algo=switching:Switching"
    assert "Share of the limit to keep free. Default: 0.1" in cli(algo, "--help")[1]
    assert "must be a number in [0, 1]" in cli(algo, "--headroom=2")[2]
    assert "would ignore --clip_ratio" in cli(algo, "--clip_ratio=0.1")[2]
    given = [algo, "--env=toys:Throttle", "--headroom=40%", "--seeds=0-1", *flags(TINY)]
    assert cli(*given, "--total_steps=2e4", "--out=run")[0] == 0
    assert "conflicts" in cli("--resume", "--out=run", "--headroom=0.1")[2]
    assert cli("--resume", "--out=run", "--total_steps=4e4")[0] == 0

    (tmp_path / "s.toml").write_text(
        '[grid]\nalgo = ["switching:Switching", "cpo"]\nheadroom = [0, 0.5]'
    )
    assert cli("sweep", "s.toml", "--out=all", "--dry_run")[1].count("new") == 3

    (tmp_path / "switching.py").unlink()
    del sys.modules["switching"]
    run = evo_jax.load("run")
    assert (run.config["headroom"], run.config["max_kl"]) == (0.4, 0.01) and "safe" in run.metrics
    assert json.loads(cli("eval", "run", "--json")[1])["cost"] == pytest.approx(3, abs=0.7)
    assert cli("export", "run", "--out=p.onnx")[0] == cli("report", "run", "--out=report")[0] == 0


@pytest.mark.slow
def test_an_object_trains_and_is_needed_to_resume(tmp_path):
    settings = TINY | {"env": Throttle, "out": tmp_path, "headroom": 0.3}
    assert (
        evo_jax.train(algo=Switching(), total_steps=400, **settings).config["algo"] == "<Switching>"
    )
    assert len(evo_jax.train(algo=Switching, total_steps=800, resume=True, **settings).metrics) == 2


def updating(function):
    return variant(Switching, update=lambda self, state, *rest: function(state, rest[-1]))


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (object(), "has no function `init`"),
        (variant(Switching, init=lambda *_: {}), "NamedTuple whose field `policy`"),
        (updating(lambda state, _: state), r"must return \(state, a dict"),
        (updating(lambda state, _: (state, {"gap": jnp.ones(2)})), "'gap' must be one number"),
        (updating(lambda state, _: (state, {"cost": 1.0})), "'cost' cannot head a column"),
        (updating(lambda _, hyper: 1 if hyper.headroom else 0), r"test_own_algorithm.py, line \d+"),
        (
            updating(
                lambda s, _: (
                    s._replace(
                        estimators=s.estimators._replace(
                            window=s.estimators.window._replace(costs=jnp.zeros(3))
                        )
                    ),
                    {},
                )
            ),
            r"state.estimators.window.costs is float32\[40\] after init, but float32\[3\]",
        ),
        (variant(Switching, Settings=variant(object, gama=0.9)), "Did you mean 'gamma'"),
        (variant(Switching, Settings=variant(object, seeds=parts.setting(1, int, ""))), "Rename"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_folder(algorithm, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evo_jax.train(algo=algorithm, env=Throttle, out=tmp_path / "run", **TINY)
    assert not (tmp_path / "run").exists()


class Earlier(Switching):
    """Its settings have names that later became built-in flags."""

    class Settings(Switching.Settings):
        memory = parts.setting(1000, parts.Whole(1), "Steps to keep.")
        network = parts.setting("mlp", parts.Choice("network", ("mlp", "wide")), "Its kind.")
        controller = parts.setting(0.5, parts.Real(0, 9), "The multiplier's gain.")
        ray = parts.setting(2, parts.Whole(1), "Points on the line search.")

    def update(self, state, batch, key, progress, hyper):
        seen = {"kept": hyper.memory, "wide": hyper.network == "wide", "gain": hyper.controller}
        return state, seen | {"points": hyper.ray}


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_a_setting_keeps_its_name_when_a_later_flag_has_it_too(version, cli, tmp_path):
    own = {"memory": 7, "network": "wide", "controller": 2.0, "ray": 3}
    given = flags(TINY | own | {"algo": f"{__name__}:Earlier", "env": "toys:Throttle"})
    assert cli(*given, "--total_steps=400", f"--out={tmp_path}/a")[0] == 0
    if version == 3:
        config = json.loads((file := tmp_path / "a/config.json").read_text())
        config = {k: v for k, v in config.items() if k not in LATER_FLAGS - own.keys()}
        file.write_text(json.dumps(config | {"format_version": 3, "run_origin": {}}))
    assert evo_jax.load(tmp_path / "a").policy()([0.0, 1.0]).shape == (1,)
    assert "conflicts" in cli("--resume", "--ray=4", f"--out={tmp_path}/a")[2]
    assert cli(*given, "--resume", "--total_steps=800", f"--out={tmp_path}/a")[0] == 0
    run = evo_jax.load(tmp_path / "a")
    assert own.items() <= run.config.items() and not run.config["spec"]["memory_size"]
    assert run.metrics[["kept", "wide", "gain", "points"]].values.tolist() == [[7, 1, 2, 3]] * 2
    judged = run._job_with(ray="local")
    assert (judged.ray, judged.hyper.ray) == ("local", 3)
    assert new_job({"init_from": run.path, "memory": 9}).hyper.memory == 9
    assert new_job({"init_from": run.path, "algo": "cpo"}).memory is False


def test_a_sweep_gives_such_a_setting_only_to_its_own_algorithm(tmp_path):
    grid = f'[grid]\nalgo = ["cpo", "{__name__}:Earlier"]\nmemory = [5, 6]\nnetwork = "wide"'
    (tmp_path / "s.toml").write_text(grid)
    jobs = [cell.job.settings() for cell in read_sweep(tmp_path / "s.toml", tmp_path).runs]
    found = [(job["memory"], job["network"]) for job in jobs]
    assert found == [(False, None), (5, "wide"), (6, "wide")]
