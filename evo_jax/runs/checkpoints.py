"""Checkpoints of the whole training state: Orbax's arrays, beside a manifest that vouches for them."""

import hashlib
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from evo_jax.errors import InputError
from evo_jax.files import partial_path, read_json, sync, write_json, writing
from evo_jax.logs import log

_FOLDER, _MANIFEST, _ARRAYS = "checkpoints", "manifest.json", "arrays"
_KEPT = 2


class Checkpoint(NamedTuple):
    epoch: int
    seconds: dict[str, float]  # Spent so far, by the names in summary.json.
    arrays: dict[str, np.ndarray]

    def fill(self, template: Any, prefix: str = "") -> Any:
        """`template`, with each leaf replaced by the array stored under its path."""

        def stored(path: Any, leaf: Any) -> np.ndarray:
            name = prefix + _name(path)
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


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and not needed until an epoch has ended.

    return ocp.Checkpointer(ocp.StandardCheckpointHandler())


def _digests(folder: Path) -> dict[str, str]:
    files = sorted(path for path in (folder / _ARRAYS).rglob("*") if path.is_file())
    return {str(f.relative_to(folder)): hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


def _newest_first(run: Path) -> list[Path]:
    folders = [path for path in (run / _FOLDER).glob("*") if path.name.isdigit()]
    return sorted(folders, key=lambda path: int(path.name), reverse=True)


def _remove(folder: Path) -> None:
    """Rename first, so that a kill cannot leave half a checkpoint under a whole one's name."""
    doomed = partial_path(folder)
    shutil.rmtree(doomed, ignore_errors=True)
    shutil.rmtree(folder.rename(doomed))


def save(run: Path, epoch: int, seconds: dict[str, float], state: Any) -> None:
    final = run.absolute() / _FOLDER / f"{epoch:08d}"
    partial = partial_path(final)
    arrays = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state) if leaf.size}
    with writing(run):
        try:
            partial.mkdir(parents=True)
            try:
                _checkpointer().save(partial / _ARRAYS, arrays)
            except ValueError as error:  # TensorStore reports a full disk so.
                raise OSError(str(error).split("[")[0].strip()) from None
            manifest = {"epoch": epoch, "seconds": seconds, "files": _digests(partial)}
            for path in partial.rglob("*"):
                sync(path)
            write_json(partial / _MANIFEST, manifest)
            partial.rename(final)
            sync(final.parent)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        for old in _newest_first(run)[_KEPT:]:
            _remove(old)


def _read(folder: Path) -> Checkpoint:
    manifest, found = read_json(folder / _MANIFEST), _digests(folder)
    if manifest["epoch"] != int(folder.name) or not manifest["files"].items() <= found.items():
        raise ValueError("its files do not match their checksums")
    seconds = {name: float(value) for name, value in manifest["seconds"].items()}
    checkpointer, path = _checkpointer(), folder.absolute() / _ARRAYS
    stored = checkpointer.metadata(path).item_metadata.tree
    target = {name: np.zeros(leaf.shape, leaf.dtype) for name, leaf in stored.items()}
    return Checkpoint(manifest["epoch"], seconds, checkpointer.restore(path, target))


def load(run: Path) -> Checkpoint | None:
    """The newest sound checkpoint, or None if none was ever written."""
    folders = _newest_first(run)
    for folder in folders:
        try:
            return _read(folder)
        except (OSError, ValueError, KeyError, AttributeError, TypeError) as error:
            log.warning("Checkpoint %s is damaged (%s). Trying the one before.", folder, error)
    if folders:
        raise InputError(
            f"every checkpoint in {run / _FOLDER} is damaged. Restore one from a copy, or train "
            "again with another --out."
        )
    return None


def discard_after(run: Path, epoch: int) -> None:
    """Clear away damaged and unfinished checkpoints, before a run goes on from `epoch`."""
    with writing(run):
        for folder in _newest_first(run):
            if int(folder.name) > epoch:
                _remove(folder)
        for partial in (run / _FOLDER).glob(".*.partial"):
            shutil.rmtree(partial)
