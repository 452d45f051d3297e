"""A folder knows the files that it rests on, can be moved, and starts only the user's own code."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from toys import FIXTURES, contents

import evo_jax
from evo_jax import InputError

PLANT = """
from pathlib import Path
import hazards

class Plant(hazards.Tank):
    def __init__(self):
        self.supply = float(Path("supply.txt").read_text())
        open("log.txt", "a+").close()
        Path("../shared.txt").read_text()
"""
CONTROLLER = """
import ctypes, time
import numpy as np

class Controller:
    def __init__(self, inflow=0.5):
        self.inflow, self.built, self.library = inflow, time.time(), ctypes.CDLL("./native.so")

    def reset(self):
        self.trim = np.load("trim.npy")

    def __call__(self, obs):
        import handy
        return self.trim + self.inflow + handy.OFFSET
"""
ASKED = "--env=handed:Plant", "--cost_limit=0", "--violation_target=0.2", "--workers=1"
FILES = ["supply.txt", "trim.npy", "handy.py", "native.so", "steering.py", "handed.py"]


def enter(project, patch):
    """Go to a `project`, as a new process would that has imported none of its modules."""
    patch.chdir(project)
    patch.setattr(sys, "path", [str(project), *(one for one in sys.path if "project" not in one)])
    for name in ("handed", "steering", "handy"):
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A project with a tuned folder."""
    import numpy as np

    project = tmp_path_factory.mktemp("whole") / "project"
    project.mkdir()
    texts = {"handed.py": PLANT, "steering.py": CONTROLLER, "handy.py": "OFFSET = 0\n"}
    for name, text in (
        texts | {"supply.txt": "1", "../shared.txt": "", "native.c": "int gain;"}
    ).items():
        (project / name).write_text(text)
    np.save(project / "trim.npy", [0.0])
    subprocess.run(["cc", "-shared", "native.c", "-o", "native.so"], cwd=project, check=True)
    with pytest.MonkeyPatch.context() as patch:
        enter(project, patch)
        given = {"env": "handed:Plant", "cost_limit": 0, "violation_target": 0.2, "workers": 1}
        given |= {"controller": "steering:Controller", "knobs": "inflow=0.1:1.5"}
        assert evo_jax.tune(out="runs/tuned", total_steps=800, **given).outcome == "met"
    return project


@pytest.fixture
def project(made, tmp_path, monkeypatch):
    """That project, moved."""
    enter(copy := shutil.copytree(made.parent, tmp_path / "deeper") / "project", monkeypatch)
    return copy


def edit(name):
    with Path(name).open("ab") as file:
        file.write(b" ")


def test_the_evidence_lists_the_files_that_were_read_and_the_packages(made):
    verdict = json.loads((made / "runs/tuned/verdict.json").read_text())
    assert {*verdict["controller"]["files"]} == {"trim.npy", "handy.py", "native.so", "steering.py"}
    assert {*verdict["environment"]["files"]} == {
        "supply.txt",
        "../shared.txt",
        "handed.py",
        "hazards.py",
    }
    assert {"numpy", "gymnasium"} <= verdict["environment"]["packages"].keys()
    assert all(name in (made / "runs/tuned/index.html").read_text() for name in FILES)


@pytest.mark.parametrize("name", FILES)
def test_a_changed_file_is_refused(name, project, cli):
    edit(name)
    before = contents(project / "runs")
    status, _, errors = cli("tune", "--resume", "--out=runs/tuned")
    assert status == 2 and name in errors and contents(project / "runs") == before
    if name == "trim.npy":
        assert "has changed since" in cli("verify", "--controller=runs/tuned")[2]


def test_another_version_of_a_package_is_reported_and_checked_by_replays(project, cli, monkeypatch):
    stored = json.loads((path := project / "runs/tuned/tuned.json").read_text())
    stored["identity"]["packages"]["numpy"] = "0.1"
    path.write_text(json.dumps(stored))
    status, _, errors = cli("verify", "--controller=runs/tuned", "--episodes=2")
    assert status == 0 and "numpy 0.1 is now" in errors
    stored["controller_kwargs"]["inflow"] = 0.1
    path.write_text(json.dumps(stored))
    assert "come out differently" in cli("verify", "--controller=runs/tuned")[2]


@pytest.mark.slow
def test_a_project_moves_whole_and_no_file_holds_its_path(project, cli, tmp_path, monkeypatch):
    small = "--algo=ppo", "--total_steps=400", "--steps_per_epoch=400", "--num_envs=4"
    assert cli(*ASKED, *small, f"--controller={project}/runs/tuned", "--out=runs/fixed")[0] == 0
    assert cli("export", "runs/fixed", "--out=runs/fixed.c")[0] == 0
    evidence = "--controller=runs/fixed.c", "--corrects=runs/tuned", "--out=runs/evidence"
    assert cli("verify", *ASKED, *evidence, "--against=runs/fixed", "--require_met")[0] == 0
    assert cli("report", "runs/fixed", "--out=runs/report")[0] == 0
    assert not [path for path, x in contents(project / "runs").items() if bytes(tmp_path) in x]

    enter(project.parent.rename(tmp_path / "elsewhere") / "project", monkeypatch)
    assert cli("verify", "--resume", "--out=runs/evidence", "--require_met")[0] == 0
    assert cli("export", "runs/fixed", "--out=a.c")[0] == 0 and '"met"' in Path("a.c").read_text()
    edit("supply.txt")
    assert (
        cli("export", "runs/fixed", "--out=a.c")[0] == 0 and '"met"' not in Path("a.c").read_text()
    )
    assert "no longer holds" in cli("--resume", "--out=runs/fixed")[2]
    edit("handy.py")
    for command in (["export", "runs/fixed", "--out=b.c"], ["eval", "runs/fixed"]):
        status, _, errors = cli(*command)
        assert status == 2 and "handy.py" in errors

    source = Path("runs/fixed.c")
    source.write_text(source.read_text().replace("return failures", "return 1 + failures"))
    output = cli("verify", *ASKED, "--controller=runs/fixed.c", "--corrects=hazards:pour")[1]
    assert "INVALID" in output and "fails its self-test" in output


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tuned_v4", "run_v4_correction", "verdict_v4"])
def test_a_controller_under_a_folder_of_format_4_is_checked_by_replays(name, tmp_path, launch):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    given = ["--resume", f"--out={folder}"] if name == "verdict_v4" else [f"--controller={folder}"]
    source = (FIXTURES.parent / "controlled.py").read_text()
    for added, status in (("# A remark.", 0), ("steady = Ramp.__call__ = lambda *_: [0.1]", 2)):
        (tmp_path / "controlled.py").write_text(source + added)
        command = launch("verify", *given, "--episodes=30", "--workers=1", cwd=tmp_path)
        errors = command.communicate()[1]
        assert command.returncode == status and ("Undo the change" in errors) == bool(status)


@pytest.mark.parametrize("name", ["os:mkdir", "hazards:Box", "planted:make", "this:Zen-v0"])
@pytest.mark.parametrize("command", ["eval", "replay", "verify", "tuned"])
def test_a_folder_starts_no_code_outside_the_users_modules(
    name, command, cli, tmp_path, monkeypatch
):
    folder = tmp_path / "folder"
    shutil.copytree(FIXTURES / ("tuned_v4" if command == "tuned" else "run_v4_memory"), folder)
    (folder / "planted.py").write_text("import os\nos.mkdir('made')")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    file, key = ("tuned.json", "controller") if command == "tuned" else ("config.json", "env")
    stored = json.loads((folder / file).read_text()) | {
        key: name,
        f"{key}_kwargs": {"path": "made"},
    }
    (folder / file).write_text(json.dumps(stored))
    given = {"eval": ["eval", "."], "replay": ["replay", ".", "--out=steps.csv"]}
    status, _, errors = cli(*given.get(command, ["verify", "--controller=."]))
    assert status == 2 and "a folder starts no other code" in errors and not Path("made").exists()


def test_a_name_outside_them_can_be_given_again(tmp_path):
    folder = shutil.copytree(FIXTURES / "run_v4_memory", tmp_path / "run")
    config = json.loads((folder / "config.json").read_text()) | {"env": "fractions:Fraction"}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match="give it yourself as --env=fractions:Fraction"):
        evo_jax.load(folder).evaluate(2)
    with pytest.raises(InputError, match="a Fraction is not an environment"):
        evo_jax.load(folder, env="fractions:Fraction").evaluate(2)
