"""Runs the examples in the docs, and the notebooks."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from toys import ROOT, TINY, examples

import evo_jax
from evo_jax import parts
from evo_jax.algorithms.common.own_network import OwnNetwork
from evo_jax.envs.structure import Leaf
from experiments.publish import reference
from experiments.publish import tables as doc_tables
from experiments.publish.results import recorded


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "kind"), list(enumerate(["jax", "brax", "gymnasium", "gymnasium"]))
)
def test_own_environments(number, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples("environments.md")[number], names)
    run = names["run"]
    assert run.config["backend"] == kind and len(run.metrics) == 20
    assert run.episodes["cost"].max() > 0 and run.episodes["length"].max() <= 50
    assert run.metrics["skipped_updates"].sum() == 0


@pytest.mark.slow
def test_the_gymnax_recipe_draws_its_plants_and_is_judged_on_others(tmp_path, monkeypatch):
    pytest.importorskip("gymnax")  # .ci/run installs it.
    monkeypatch.chdir(tmp_path)
    exec(examples("environments.md")[4], names := {})
    verdict, (cause,) = names["heavier"], names["heavier"]["causes"]
    assert verdict["outcome"] != "invalid" and 0 < verdict["cost"] < 50
    assert cause["key"] == "mass" and 1.2 <= cause["low"] < cause["high"] <= 1.5


MODEL = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.level, self.inflow, self.leak = 0.0, 0.0, 0.3
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("leak", **fixed))
        self.register_variable(Real("inflow", causality=Fmi2Causality.input))
        self.register_variable(Real("level", causality=Fmi2Causality.output))

    def do_step(self, time, size):
        self.level += size * (self.inflow - self.leak * self.level)
        return True
"""


@pytest.mark.slow
def test_the_fmu_overflows_where_its_leak_is_small(launch, tmp_path):
    """Its level after 20 steps is 0.5 (1 - (1 - leak)^20) / leak, which is over 2 under 0.2491."""
    (tmp_path / "model.py").write_text(MODEL)
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", "build", "-f", "model.py"], cwd=tmp_path, check=True
    )
    (tmp_path / "tank.py").write_text(examples("environments.md")[5])
    (command,) = re.findall(
        r"^evo-jax (.*tank.*)", (ROOT / "docs/environments.md").read_text(), re.M
    )
    process = launch(*command.split(), cwd=tmp_path)
    assert (errors := process.communicate()[1]) and process.returncode == 0, errors
    table = pd.read_csv(tmp_path / "runs/tank/episodes.csv")
    leak = table["info/leak"]
    np.testing.assert_allclose(table["max/level"], 0.5 * (1 - (1 - leak) ** 20) / leak, rtol=1e-4)
    assert 0 < table["violation"].mean() < 1 and (table["violation"] == (leak < 0.2491)).all()


@pytest.mark.slow
def test_the_tutorial_runs_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, source in zip(["oven.py", "thermostat.py"], examples("tutorial.md"), strict=True):
        Path(name).write_text(source)
    commands = re.findall(r"^evo-jax (.*)", (ROOT / "docs" / "tutorial.md").read_text(), re.M)
    for command in commands:
        status, _, errors = cli(*command.split())
        assert status == 0, errors
    first, tuned, exported = (
        json.loads(Path("runs", name, "verdict.json").read_text())
        for name in ("thermostat", "tuned", "evidence")
    )
    corrected = evo_jax.load("runs/corrected").summary["verdict"]
    assert first["outcome"] == "missed" and first["causes"][0]["key"] == "strength"
    # Without noise, a step from 90 degrees passes 100 only if the strength is over 120.
    assert 115 < first["causes"][0]["low"] < 125 and first["causes"][0]["clear"]
    assert pd.read_csv("runs/worst.csv")["info/heat"].max() > 100
    assert tuned["outcome"] == corrected["outcome"] == exported["outcome"] == "met"
    assert tuned["seeds"][0]["delivered"] == "tuned"
    assert corrected["seeds"][0]["delivered"] == "correction"
    assert exported["against"]["return_difference_interval"][0] > 0
    arguments = "const float *obs, const float *noise, const float *controller_action, float *"
    assert f"heater_act({arguments}action)" in Path("runs/heater.h").read_text()
    assert Path("runs/evidence/index.html").exists()
    assert cli("replay", "runs/corrected", "--out=runs/eased.csv")[0] == 0


@pytest.mark.slow
def test_the_python_examples_run_on_a_small_task(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, _, pruning, sweeping = examples("python.md")
    small = TINY | {"env": "toys:Throttle", "total_steps": 4000, "fisher_stride": 1}
    small["cost_limit"] = 99  # So that the return rises, and a slow trial is a poor one.
    seeded = 'direction="maximize", sampler=optuna.samplers.RandomSampler(0)'
    pruning = pruning.replace("total_steps=2e6", "**small").replace('direction="maximize"', seeded)
    exec(pruning, names := {"small": small})
    lengths = [len(trial.intermediate_values) for trial in names["study"].trials]
    assert min(lengths) < max(lengths) == 10
    assert sorted(lengths) == sorted(len(evo_jax.load(x).metrics) for x in Path("runs").iterdir())
    exec(sweeping.replace('"total_steps": 2e6', "**small"), names)
    assert [run.config["nu_init"] for run in names["runs"]] == [0.18, 0.4]
    assert "nu_init=0.18" in names["page"].read_text()


def test_the_example_network_builds():
    names = {}
    exec(examples("policies.md")[0], names)
    image = Leaf((), (16, 16, 3))
    spec = evo_jax.Spec(image.size, (-1.0,), (1.0,), 50, observation_structure=(image,))
    network = OwnNetwork("cnn:Cnn", spec, names["Cnn"]())
    params = jax.eval_shape(network.init, jax.random.key(0))
    assert jax.eval_shape(network.apply, params, np.zeros((5, image.size))).shape == (5, 64)


def test_every_public_part_is_in_the_reference():
    page = (ROOT / "docs" / "algorithms.md").read_text()
    assert all(f"`{name}" in page and getattr(parts, name) for name in parts.__all__)


def test_the_docs_tables_are_those_of_the_recorded_results():
    for page, name, table in doc_tables.tables():
        assert table.count("\n") > 2
        text = (ROOT / "docs" / page).read_text() + "\n"  # A table may end its page.
        assert f"<!-- {name} -->\n{table}\n" in text


def rows_after(text, line):
    """The rows of the first table after `line`, each by its columns' names."""
    table = re.search(r"^(\|.*\n)+", text[text.index(line) :], re.MULTILINE)[0]
    names, _, *rows = ([x.strip() for x in row.split("|")[1:-1]] for row in table.splitlines())
    return [dict(zip(names, row, strict=True)) for row in rows]


def test_the_readme_has_the_figures_of_the_results():
    page = (ROOT / "docs" / "results.md").read_text()

    def on_goal(name, **cells):
        wanted = (cells | {"task": "PointGoal1"}).items()
        (row,) = (row for row in rows_after(page, f"<!-- {name} -->") if wanted <= row.items())
        row = {"steps": "1e7"} | row  # The page's steps, where a table gives none.
        return {column: row[column] for column in ("steps", "return", "violations")}

    rows = rows_after((ROOT / "README.md").read_text(), "## EVO beside CPO")
    assert {row.pop("algorithm"): row for row in rows} == {
        "CPO": on_goal("fast", algorithm="`cpo`"),
        "EVO": on_goal("fast", algorithm="`evo`"),
        "EVO, asked for at most 5%": on_goal("evo_targets", target="5%"),
    }


def test_the_final_policies_cost_what_the_results_say():
    rows = recorded("comparison")
    assert "or within 20% of its cost" in (ROOT / "docs" / "results.md").read_text()
    assert len(rows) == 24
    assert ((rows["final_cost"] < 25) | ((rows["final_cost"] / rows["cost"] - 1).abs() < 0.2)).all()


def test_the_reference_is_current():
    assert reference.PAGE.read_text() == reference.page()


def test_the_manual_stays_short():
    pages = (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    assert sum(len(page.read_text().split()) for page in pages) <= 22_000


def test_every_link_leads_to_a_page_and_a_heading():
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            names = [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
            assert anchor in names, (page, path, anchor)


def run_notebook(name, folder, smaller=()):
    """Run a notebook in `folder`, with any `smaller` numbers, and count the pictures it shows."""
    text = (ROOT / "experiments" / name).read_text()
    for old, new in smaller:
        assert old in text
        text = text.replace(old, new)
    notebook = nbformat.reads(text, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_notebook_runs_in_its_short_form(tmp_path, monkeypatch):
    monkeypatch.setenv("EVO_JAX_NOTEBOOK_STEPS", "40000")
    smaller = (("range(2)", "range(1)"), ("episodes=500", "episodes=9"))
    assert run_notebook("cpo_and_evo.ipynb", tmp_path, smaller) >= 1
    runs = [evo_jax.load(path.parent) for path in tmp_path.glob("runs/*/summary.json")]
    assert sorted(run.config["algo"] for run in runs) == ["cpo", "evo"]


@pytest.mark.slow
def test_the_study_notebook_runs_in_its_short_form(tmp_path, monkeypatch):
    monkeypatch.setenv("EVO_JAX_NOTEBOOK_STEPS", "4000")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # Importing EnvPool sets it, which hides plots.
    small = "'env': 'toys:Throttle', 'cost_limit': 5, 'steps_per_epoch': 400, 'num_envs': 10"
    task = r"\"env\": \"SafetyPointGoal1-v0\", \"preset\": \"fast\""
    assert run_notebook("study.ipynb", tmp_path, [(task, small)]) == 2


@pytest.mark.parametrize("name", ["cpo_and_evo", "study", "controller"])
def test_a_notebook_is_stored_with_its_outputs_and_no_path_of_its_author(name):
    text = (ROOT / "experiments" / f"{name}.ipynb").read_text()
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "image/png" in text and not re.search(r" /(home|tmp|work|Users)/", text)


@pytest.mark.slow
def test_the_controller_notebook_runs_in_its_short_form(tmp_path, monkeypatch):
    monkeypatch.setenv("EVO_JAX_NOTEBOOK_STEPS", "6000")
    assert run_notebook("controller.ipynb", tmp_path) >= 2
    (evidence,) = tmp_path.glob("runs/*/evidence/verdict.json")
    assert "heater.c" in json.loads(evidence.read_text())["controller"]["name"]
