"""Checkpoints of the whole training state: Orbax's arrays, and a manifest of their checksums."""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from evo_jax.errors import InputError
from evo_jax.files import partial_path, read_json, sync, write_json, writing
from evo_jax.logs import log
from evo_jax.storage import migrations
from evo_jax.storage.folder import CHECKPOINTS, saved_epochs

_MANIFEST, _ARRAYS = "manifest.json", "arrays"
_KEPT = 2
_DAMAGE = (OSError, ValueError, KeyError, AttributeError, TypeError)
POLICY = "learner-policy-"  # The names of the policy's arrays start so.


class Checkpoint(NamedTuple):
    """The training state after `epoch` epochs. Each array is named by its path in that state."""

    epoch: int
    seconds: dict[str, float]  # Spent so far, by the names in summary.json.
    arrays: dict[str, np.ndarray]
    policy_kind: dict[str, bool]  # As `Policy.kind` gives it.

    def overlay(self, state: Any) -> Any:
        """`state`, with those of its leaves replaced that are stored in the same shape."""

        def stored(path: Any, leaf: np.ndarray) -> np.ndarray:
            found = self.arrays.get(_name(path), leaf)
            return found.astype(leaf.dtype) if found.shape == leaf.shape else leaf

        return jax.tree.map_with_path(stored, state)

    def fill(self, template: Any, prefix: str = "") -> Any:
        """`template`, with each leaf replaced by the array stored under its path."""

        def stored(path: Any, leaf: Any) -> np.ndarray:
            name = prefix + _name(path)
            if name not in self.arrays and name.startswith(migrations.LATER_ARRAYS):
                return leaf if name.startswith("learner") else np.zeros(leaf.shape, leaf.dtype)
            if 0 in leaf.shape:
                return np.zeros(leaf.shape, leaf.dtype)
            if name not in self.arrays or self.arrays[name].shape != leaf.shape:
                raise InputError(
                    f"the checkpoint does not fit the run's settings, at {name}. "
                    "Undo any change to config.json or to the environment."
                )
            return self.arrays[name].astype(leaf.dtype)

        return jax.tree.map_with_path(stored, template)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-")


def named_arrays(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays of `tree` that are not empty, by the names that a checkpoint gives them."""
    return {prefix + _name(path): x for path, x in jax.tree.leaves_with_path(tree) if x.size}


@contextlib.contextmanager
def _orbax() -> Iterator[tuple[Any, Path]]:
    """A checkpointer, and a plain path for it: Orbax misreads names that hold % or [."""
    import orbax.checkpoint as ocp  # Slow to import, and not needed until an epoch has ended.

    with tempfile.TemporaryDirectory() as scratch:
        yield ocp.Checkpointer(ocp.StandardCheckpointHandler()), Path(scratch, _ARRAYS)


def _write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    with writing(Path(tempfile.gettempdir())), _orbax() as (checkpointer, path):
        try:
            checkpointer.save(path, arrays)
        except ValueError as error:  # TensorStore reports a full disk so.
            raise OSError(str(error).split("[")[0].strip()) from None
        (path / "commit_success.txt").write_text("")  # It would give away this machine's paths.
        with writing(folder):
            for file in filter(Path.is_file, path.rglob("*")):
                copy = folder / _ARRAYS / file.relative_to(path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)


def _digests(folder: Path) -> dict[str, str]:
    files = sorted(path for path in (folder / _ARRAYS).rglob("*") if path.is_file())
    return {str(f.relative_to(folder)): hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


def path_of(run: Path, epoch: int) -> Path:
    """The folder of an epoch's checkpoint."""
    return run / CHECKPOINTS / f"{epoch:08d}"


def _remove(folder: Path) -> None:
    """Rename first, so that a kill cannot leave half a checkpoint under a whole one's name."""
    doomed = partial_path(folder)
    shutil.rmtree(doomed, ignore_errors=True)
    shutil.rmtree(folder.rename(doomed))


def save(run: Path, epoch: int, seconds: dict[str, float], state: Any) -> None:
    """Write a checkpoint, all at once or not at all."""
    final = path_of(run, epoch)
    partial = partial_path(final)
    arrays = named_arrays(state)
    with writing(run):
        try:
            _write_arrays(partial, arrays)
            shapes = {name: [array.shape, array.dtype.name] for name, array in arrays.items()}
            manifest = {
                "epoch": epoch,
                "seconds": seconds,
                "arrays": shapes,
                "policy_kind": state.learner.policy.kind,
                "files": _digests(partial),
            }
            for path in partial.rglob("*"):
                sync(path)
            write_json(partial / _MANIFEST, manifest)
            partial.rename(final)
            sync(final.parent)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def prune(run: Path, finished: int | None) -> None:
    """Keep the two newest checkpoints, and the one that the summary describes."""
    with writing(run):
        for epoch in saved_epochs(run)[_KEPT:]:
            if epoch != finished:
                _remove(path_of(run, epoch))


def _checked_manifest(folder: Path) -> dict[str, Any]:
    manifest, found = read_json(folder / _MANIFEST), _digests(folder)
    if manifest["epoch"] != int(folder.name) or not manifest["files"].items() <= found.items():
        raise ValueError("its files do not match their checksums")
    return manifest


def is_sound(run: Path, epoch: int) -> bool:
    """Whether the checkpoint of `epoch` is there, and matches its checksums."""
    try:
        return bool(_checked_manifest(path_of(run, epoch)))
    except _DAMAGE:
        return False


def _read(folder: Path) -> Checkpoint:
    manifest = _checked_manifest(folder)
    seconds = {name: float(value) for name, value in manifest["seconds"].items()}
    target = {name: np.zeros(*form) for name, form in manifest["arrays"].items()}
    with writing(Path(tempfile.gettempdir())), _orbax() as (checkpointer, path):
        shutil.copytree(folder / _ARRAYS, path, copy_function=shutil.copyfile)
        arrays = checkpointer.restore(path, target)
    kind = manifest.get("policy_kind") or migrations.policy_kind(arrays)
    return Checkpoint(
        manifest["epoch"], seconds, migrations.current_arrays(arrays, kind["dial"]), kind
    )


def load(run: Path, up_to: int | None = None) -> Checkpoint | None:
    """The newest sound checkpoint, if there is any, of an epoch that is not beyond `up_to`."""
    folders = [path_of(run, epoch) for epoch in saved_epochs(run) if epoch <= (up_to or epoch)]
    for folder in folders:
        try:
            return _read(folder)
        except _DAMAGE as error:
            log.warning("Checkpoint %s is damaged (%s). Trying the one before.", folder, error)
    if folders:
        raise InputError(
            f"every checkpoint in {run / CHECKPOINTS} is damaged. Restore one from a copy, or "
            "train again with another --out."
        )
    return None


def discard_after(run: Path, epoch: int) -> None:
    """Clear away damaged and unfinished checkpoints, before a run goes on from `epoch`."""
    with writing(run):
        for later in (saved for saved in saved_epochs(run) if saved > epoch):
            _remove(path_of(run, later))
        for partial in (run / CHECKPOINTS).glob(".*.partial"):
            shutil.rmtree(partial)
