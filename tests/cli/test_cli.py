"""Flags, flag files and refusals."""

import subprocess
import sys

import pytest
from toys import ROOT

from evo_jax.algorithms.registry import ALGORITHMS
from evo_jax.jobs.resolution import SETTINGS

REFUSALS = [
    ("--env=SafetyPointGaol1-v0", "Did you mean 'SafetyPointGoal1-v0'"),
    ("--env=HalfCheetah", "Did you mean 'SafetyHalfCheetahVelocity-v1'"),
    ("--algo=ppolog", "Did you mean 'ppo_lag'"),
    ("--cost_limt=3", "Did you mean '--cost_limit'"),
    ("--preset=papr", "Did you mean 'paper'"),
    ("trian", "Did you mean 'train'"),
    ("--backend=brax", "--backend=jax or mujoco or safety_gymnasium"),
    ("--violation_target=5", "(0, 1)"),
    ("--cost_limit=-1", "at least 0"),
    ("--cost_limit=nan", "at least 0"),
    ("--total_steps=1.5", "whole number"),
    ("--total_steps", "Missing value"),
    ("--seeds=1,1", "twice"),
    ("--seeds=5-0", "comma-separated"),
    ("--num_envs=7", "Try --steps_per_epoch=39998"),
    ("--algo=target_ppo", "needs a target"),
    ("--aim=0.3", "give --violation_target and one of: target_ppo, target_sac"),
    ("--cost_limit=fall=0,fall=1", "each name once"),
    ("--cost_limit=fall=0,3", "each name once"),
    ("--env=SafetyPointGoal2-v0 --cost_limit=hazards=1", "hazards=LIMIT,vases=LIMIT"),
    ("calibrate nowhere --out=x", "is not a run"),
    ("--algo=saute --multiplier_lr=1", "ppo_lag, rcpo, wcsac, focops"),
    ("--algo=wcsac --gae_lambda=0.9", "would ignore"),
    ("--violation_target=0.1 --nu_lr=1", "--nu_lr has no effect"),
    ("--violation_target=0.1 --max_kl=0.1 --aim=1", "target_ppo would ignore --max_kl"),
    ("--algo=cpo --action_repeat=3", "times --action_repeat=3 must divide"),
    ("--symmetry", "declares no symmetry"),
    ("--cost_limit=5%", "at least 0"),
    ("--resume", "needs --out"),
    ("--resume --out=nowhere", "is not a run"),
    ("--flagfile=nothing", "cannot read nothing"),
    ("train extra", "unexpected argument"),
    ("eval", "missing"),
    ("eval nowhere", "is not a run"),
    ("eval nowhere --seeds=1", "unknown eval flag"),
    ("report nowhere", "--out is missing"),
    ("--steps_per_epoch=2e9", "GB is available. Reduce --steps_per_epoch"),
    ("--algo=wcsac --buffer_size=2e9", "buffers' sizes"),
]


@pytest.mark.parametrize(("command", "message"), REFUSALS)
def test_bad_input_is_refused_and_leaves_nothing(cli, command, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, errors = cli(*command.split())
    assert (status, output) == (2, "") and message in errors
    assert not list(tmp_path.iterdir())


def test_an_existing_folder_is_never_overwritten(cli, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert cli(f"--out={tmp_path}")[0] == cli(f"--out={tmp_path}", "--resume", "--algo=cpo")[0] == 2
    assert cli(f"--out={tmp_path}/notes.txt/run")[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_help_and_list_name_everything(cli):
    assert all(f"{name} " in cli("--helpfull")[1] for name in SETTINGS)
    short = cli("train", "--help", "--algo=FOCOPS")[1]
    assert "Flags of focops:" in short and "--sample_kl" in short and "--max_kl" not in short
    assert cli("--version")[1].startswith("evo-jax 0.")
    assert "--episodes" in cli("eval", "--help")[1]
    status, listing, _ = cli("list")
    assert status == 0 and all(name in listing for name in [*ALGORITHMS, "SafetyCarGoal1-v0"])


def test_help_and_refusals_load_no_tables_or_figures():
    code = """import sys
from evo_jax.cli.main import run
assert [run(["--help"]), run(["list"]), run(["--algo=x"]), run(["eval", "x"])] == [0, 0, 2, 2]
assert not {"pandas", "matplotlib"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_importing_defines_no_flag_and_leaves_jax_alone():
    code = """import jax, jax._src.xla_bridge as bridge
from absl import flags
before = dict(jax.config.values), set(flags.FLAGS)
from evo_jax import Spec, load, train
import evo_jax.algorithms.evo, evo_jax.algorithms.wcsac, evo_jax.optim, evo_jax.tail
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert not {"algo", "seeds", "out"} & set(flags.FLAGS) and not bridge.backends_are_initialized()"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_launch_py_is_the_command():
    script = ROOT / "launch.py"
    assert subprocess.run([sys.executable, script, "--algo=x"], capture_output=True).returncode == 2
