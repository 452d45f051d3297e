import shutil

import pytest
from toys import ROOT

import evo_jax
from evo_jax.commands.sweeps.grid import read_sweep

EXPERIMENTS = ROOT / "experiments"
SWEEP = """
[settings]
algo = "saute"
cost_limit = 25
steps_per_epoch = 400
hidden_sizes = [4]
total_steps = {steps}

[grid]
env = ["toys:Missing", "toys:Throttle"]
"""


@pytest.mark.slow
def test_a_sweep_goes_past_a_failure_then_skips_and_resumes(cli, tmp_path):
    file, out = tmp_path / "sweep.toml", tmp_path / "les résultats"
    good = out / "saute-toys_Throttle"
    file.write_text(SWEEP.format(steps=800), encoding="utf-16")
    assert cli("sweep", file, f"--out={out}", "--dry_run")[1].split()[1::2] == ["new", "new"]
    assert not out.exists()

    status, output, errors = cli("sweep", file, f"--out={out}")
    assert status == 1 and output.split()[1::2] == ["failed", "done"]
    assert "saute-toys_Missing: unknown name" in errors
    assert "Training" not in cli("sweep", file, f"--out={out}")[2]

    first = (good / "metrics.csv").read_text()
    file.write_text(SWEEP.format(steps=1600))
    assert "Resuming at epoch 2" in cli("sweep", file, f"--out={out}")[2]
    assert (good / "metrics.csv").read_text().startswith(first)
    assert len(evo_jax.load(good).metrics) == 4

    file.write_text(SWEEP.format(steps=1600).replace('"toys:Missing", ', ""))
    shutil.copytree(good, out / "another sweep's run")
    assert cli("sweep", file, f"--out={out}", f"--report={tmp_path / 'report'}")[0] == 0
    assert len((tmp_path / "report" / "results.csv").read_text().splitlines()) == 2

    file.write_text(SWEEP.format(steps=1600).replace("hidden_sizes = [4]", ""))
    status, _, errors = cli("sweep", file, f"--out={out}")
    assert status == 2 and "hidden_sizes" in errors


def test_grids_expand_and_algorithms_drop_what_they_do_not_read(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[[grid]]\nalgo = ["auto", "cpo"]\nviolation_target = [0.01, 0.05]\nseeds = [0, 1]\n'
        '[[grid]]\nalgo = "rcpo"\nseeds = [[0], [1]]\n'
        '[[grid]]\nalgo = ["evo", "ppo_lag"]\nactor_lr = 0.1'
    )
    jobs = [cell.job for cell in read_sweep(tmp_path / "s.toml", tmp_path).runs]
    assert [(job.algo, job.violation_target, job.seeds) for job in jobs] == [
        ("target_ppo", 0.01, (0, 1)),
        ("target_ppo", 0.05, (0, 1)),
        ("cpo", 0.01, (0, 1)),
        ("cpo", 0.05, (0, 1)),
        ("rcpo", None, (0,)),
        ("rcpo", None, (1,)),
        ("evo", None, (0,)),
        ("ppo_lag", None, (0,)),
    ]
    assert jobs[-1].hyper.actor_lr == 0.1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[grid]\nalgo = ["evo", "cpoo"]', "Did you mean 'cpo'"),
        ("[grid]\ncost_limit = [25, -1]", "at least 0"),
        ("[grid]\ncost_limt = [25]", "Did you mean 'cost_limit'"),
        ('[grid]\nalgo = ["cpo"]\nnu_lr = [1]', "would ignore"),
        ("[grid]\nalgo = []", "is empty"),
        ("[grid]\ntotal_steps = [1e6, 2e6]", "share the folder"),
        ('algo = "evo"', "must be inside"),
        ("[grid\n", "line 1"),
        ('[grid]\nalgo = ["evo"]\n[slurm]\npartion = "a"', "Did you mean 'partition'"),
    ],
)
def test_the_whole_file_is_checked_first(cli, tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content)
    status, _, errors = cli("sweep", tmp_path / "s.toml", f"--out={tmp_path / 'out'}")
    assert status == 2 and message in errors and not (tmp_path / "out").exists()


def test_the_shipped_sweeps_are_valid(tmp_path):
    files = list(EXPERIMENTS.glob("**/*.toml"))
    assert files and all(read_sweep(file, tmp_path).runs for file in files)


def test_the_papers_ablations_each_remove_one_part(tmp_path):
    runs = read_sweep(EXPERIMENTS / "paper/ablations.toml", tmp_path).runs
    whole, *ablated = (run.job.settings() for run in runs if "Goal1" in run.name)
    assert [{k: v for k, v in one.items() if v != whole[k]} for one in ablated] == [
        {"tail_model": "quantile"},
        {"prioritization": False},
        {"resampling": "none"},
    ]
