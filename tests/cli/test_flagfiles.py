"""Flag files, as people save them."""

from pathlib import Path

import pytest

from evo_jax.cli.flagfiles import expand


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_flag_files_as_people_save_them(tmp_path, encoding, newline):
    lines = [
        "# note",
        "  --algo = cpo \t",
        "",
        '--out="café #1"',
        "--seeds 1,2  # two",
        "--resume",
    ]
    path = tmp_path / "my flags.txt"
    path.write_bytes(newline.join(lines).encode(encoding))
    flags = ["--algo=cpo", "--out=café #1", "--seeds=1,2", "--resume"]
    assert expand(["train", "--flagfile", str(path), "--x"]) == ["train", *flags, "--x"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"--algo=cpo\n--out=caf\xe9", "line 2 of f is not Unicode"),
        (b"algo=cpo", "one --flag=value a line"),
        (b"--out=a --algo=cpo", "one --flag=value a line"),
        (b"--flagfile=f", "includes itself"),
    ],
)
def test_an_unclear_flag_file_is_refused(cli, tmp_path, monkeypatch, content, message):
    monkeypatch.chdir(tmp_path)
    Path("f").write_bytes(content)
    status, _, errors = cli("--flagfile=f")
    assert status == 2 and message in errors
