"""The folder that a command writes, and can go on with after an interruption."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterator
from pathlib import Path

from evo_jax.errors import InputError
from evo_jax.files import partial_path, take_lock, user_path

_LOCK = ".lock"


def asked_folder(out: str | Path | None, resume: bool = False) -> Path | None:
    """The folder that `--out` names, as a path that holds if a simulator changes folders."""
    if out is not None and not str(out).strip():
        raise InputError("--out must not be empty")
    if resume and out is None:
        raise InputError("--resume needs --out, the folder to go on with")
    return None if out is None else user_path(out).absolute()


def new_folder(name: str, parent: Path) -> Path:
    """A folder under runs/ in `parent` that does not exist yet, called `name` and the time."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for name in names if not (path := parent / "runs" / name).exists())


@dataclasses.dataclass(frozen=True)
class Resumable:
    """The folder at `path`. The command writes `first_file` first, and it says what was asked."""

    path: Path
    first_file: str

    @property
    def has_begun(self) -> bool:
        """Whether this command has written to it."""
        return (self.path / self.first_file).exists()

    @property
    def is_vacant(self) -> bool:
        """Whether it is missing, empty, or was left before its first file was written."""
        leftovers = {self.path / _LOCK, partial_path(self.path / self.first_file)}
        if not self.path.exists():
            return True
        return self.path.is_dir() and set(self.path.iterdir()) <= leftovers

    def check_vacant(self) -> None:
        """Refuse a folder that holds anything."""
        if not self.is_vacant:
            advice = "Add --resume to continue it, or c" if self.has_begun else "C"
            raise InputError(f"{self.path} already exists. {advice}hoose another --out.")

    @contextlib.contextmanager
    def locked(self, resuming: bool) -> Iterator[None]:
        """Be its only writer. The system lifts the lock however the process ends."""
        folder = self.path
        try:
            had_lock = (folder / _LOCK).exists()
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / _LOCK).open("a")
        except OSError as error:
            raise InputError(
                f"cannot write to {folder}: {error.strerror}. Choose another --out, or mend this "
                "one."
            ) from None
        with lock:
            if not take_lock(lock, wait=False):
                raise InputError(
                    f"another process is writing to {folder}. Wait for it, or choose another --out."
                )
            try:
                if not resuming:
                    self.check_vacant()  # Again, now that no other process can fill it.
                yield
            except InputError:
                if not had_lock:  # A refusal leaves the folder as it was.
                    (folder / _LOCK).unlink(missing_ok=True)
                raise
