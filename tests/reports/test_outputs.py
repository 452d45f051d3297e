"""`replay`, `render` and `report` replace their own earlier files, and nobody else's."""

import shutil

import pytest
from PIL import Image
from toys import FIXTURES

from evo_jax import InputError
from evo_jax.commands import reporting as page
from evo_jax.commands.filming.film import Film

RUN = FIXTURES / "run_v2_host"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(cli, file, *command):
    """The command names `file`, exits with status 2, and changes nothing in that file's folder."""
    before = contents(file.parent)
    status, _, errors = cli(*command)
    assert status == 2 and f"{file} is not from" in errors and contents(file.parent) == before


def test_replay_replaces_only_its_own_table_and_figures(cli, tmp_path):
    folder = shutil.copytree(FIXTURES / "tuned_v4", tmp_path / "tuned")
    (folder / "gains.csv").write_text("episode,step,gain\n1,2,3\n")
    Image.new("RGB", (4, 4)).save(folder / "overview.png")
    for name in ("episodes.csv", "search.csv", "gains.csv", "overview.png"):
        out = (folder / name).with_suffix(".csv")
        assert_refused(cli, folder / name, "replay", folder, f"--out={out}")
    command = "replay", folder, "--worst=2", f"--out={tmp_path}/steps.csv"
    assert cli(*command)[0] == cli(*command)[0] == 0
    (second,) = tmp_path.glob("steps-*.png")
    shutil.copy(folder / "overview.png", second)
    (tmp_path / "steps.csv").unlink()
    assert_refused(cli, second, *command)


@pytest.mark.parametrize("name", ["film.gif", "film.mp4"])
def test_a_film_replaces_only_a_film(name, cli, tmp_path):
    film, path = (
        Film([Image.new("RGB", (16, 16), c) for c in ("red", "blue")], [0]),
        tmp_path / name,
    )
    film.save(path)
    film.save(path)
    Image.new("RGB", (4, 4)).save(path, "GIF")
    with pytest.raises(InputError, match="would be lost"):
        film.save(path)
    assert_refused(cli, path, "render", RUN, f"--out={path}")


@pytest.mark.parametrize("name", ["index.html", "results.csv", "curves.csv"])
def test_a_report_spares_files_in_a_folder_without_a_report(name, cli, tmp_path):
    (tmp_path / name).write_text("task,run,<title>Verdict</title>")
    assert_refused(cli, tmp_path / name, "report", RUN, f"--out={tmp_path}")


def test_a_report_is_rewritten_even_after_an_interruption(cli, tmp_path, monkeypatch):
    command, write = ("report", RUN, f"--out={tmp_path}"), page.write_atomically

    def interrupted(path, content):
        if len(contents(tmp_path)) == 3:
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(page, "write_atomically", interrupted)
        assert cli(*command)[0] == 130
    assert cli(*command)[0] == cli(*command)[0] == 0
    (tmp_path / "results.csv").write_text("patient,dose\n")
    assert_refused(cli, tmp_path / "results.csv", *command)
