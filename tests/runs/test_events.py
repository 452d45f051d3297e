"""TensorBoard's events."""

from pathlib import Path

import pytest

from evo_jax.runs.events import Events


@pytest.mark.parametrize("obstacle", ["link", "stuck", "file"])
def test_events_go_past_what_is_in_their_way(obstacle, tmp_path, monkeypatch):
    folder, row = tmp_path / "tensorboard", {"seed": "0", "steps": "1", "cost": "2"}

    def write():
        events = Events(folder)
        events.write(row)
        events.close()

    if obstacle == "link":
        (tmp_path / "elsewhere").mkdir()
        folder.symlink_to(tmp_path / "elsewhere")
    elif obstacle == "file":
        folder.touch()
    else:
        monkeypatch.setattr(Path, "unlink", lambda _: tmp_path.rmdir())
    write()
    write()
    assert len(list(folder.glob("seed_0/*"))) == {"link": 1, "stuck": 2, "file": 0}[obstacle]
