"""An algorithm from a user's own file: the docs' example, and mistakes in it."""

import json
import sys

import jax.numpy as jnp
import pytest
from faulty import variant
from toys import TINY, Throttle, examples, flags

import evo_jax
from evo_jax import InputError, parts
from evo_jax.commands.training.plans import new_job

SOURCE = examples("algorithms.md")[0]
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
def test_an_object_trains_and_is_needed_to_resume(tmp_path, launch):
    settings = TINY | {"env": Throttle, "out": tmp_path, "headroom": 0.3}
    assert (
        evo_jax.train(algo=Switching(), total_steps=400, **settings).config["algo"] == "<Switching>"
    )
    without = launch("--resume", "--env=toys:Throttle", "--total_steps=800", f"--out={tmp_path}")
    assert "Pass it as algo=" in without.communicate()[1] and without.returncode == 2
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


class Renamed(Switching):
    """Its settings once had the names of flags of ours."""

    class Settings(Switching.Settings):
        own_memory = parts.setting(1000, parts.Whole(1), "Steps to keep.")
        own_network = parts.setting("mlp", parts.Choice("network", ("mlp", "wide")), "Its kind.")

    def update(self, state, batch, key, progress, hyper):
        return state, {"kept": hyper.own_memory, "wide": hyper.own_network == "wide"}


@pytest.mark.parametrize("name", ["memory", "network"])
def test_a_setting_may_not_shadow_a_flag(name):
    settings = variant(Switching.Settings, **{name: parts.setting(1, parts.Whole(1), "Its own.")})
    with pytest.raises(InputError, match=f"Rename it to own_{name}"):
        new_job({"algo": variant(Switching, Settings=settings)})


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_run_whose_settings_shadowed_flags_opens_and_resumes(version, cli, tmp_path):
    own = {"own_memory": 7, "own_network": "wide"}
    given = flags(TINY | own | {"algo": f"{__name__}:Renamed", "env": "toys:Throttle"})
    assert cli(*given, "--total_steps=400", f"--out={tmp_path}")[0] == 0
    config = json.loads((file := tmp_path / "config.json").read_text())
    later = "controller controller_kwargs correction critic_only max_episodes ray reset_seeds watch"
    config = {k: v for k, v in config.items() if version == 4 or k not in later.split()}
    del config["bounds"], config["max_roughness"]  # Neither format had them.
    config |= {name.removeprefix("own_"): config.pop(name) for name in own}
    origin = {"taken_flags": ["memory", "network"]} if version == 4 else {}
    file.write_text(json.dumps(config | {"format_version": version, "run_origin": origin}))
    assert evo_jax.load(tmp_path).policy()([0.0, 1.0]).shape == (1,)
    assert cli("--resume", "--total_steps=800", f"--out={tmp_path}")[0] == 0
    run = evo_jax.load(tmp_path)
    assert own.items() <= run.config.items() and not run.config["spec"]["memory_size"]
    assert run.metrics[["kept", "wide"]].values.tolist() == [[7, 1]] * 2
