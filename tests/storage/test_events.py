"""TensorBoard's events."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from evo_jax.storage.events import Events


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


def test_a_row_is_on_disk_at_once_unless_epochs_are_quick(tmp_path, monkeypatch):
    events, sizes = Events(tmp_path), []
    for now in (100.0, 100.1, 102.0, 102.1):
        monkeypatch.setattr(
            "evo_jax.storage.events.time", SimpleNamespace(time=lambda now=now: now)
        )
        events.write({"seed": "0", "steps": "1", "cost": "2"})
        sizes.append(next(tmp_path.glob("seed_0/*")).stat().st_size)
    events.close()
    sizes.append(next(tmp_path.glob("seed_0/*")).stat().st_size)
    assert 0 < sizes[0] == sizes[1] < sizes[2] == sizes[3] < sizes[4]
