"""What identifies a controller or a simulator: the files that its code opened, and its packages.

A worker notes both as the user's code runs. An identity is a JSON object, in which `files` has each
file's SHA-256 and `packages` each package's version. This module imports no JAX.
"""

import contextlib
import hashlib
import importlib.metadata
import importlib.util
import itertools
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from evo_jax.importing import is_own

Identity = dict[str, Any]

# Python's audit events whose first argument is a file's path.
_OPENINGS = {"open", "ctypes.dlopen", "sqlite3.connect", "subprocess.Popen"}
_SYSTEM = ("/proc", "/sys", "/dev", "/etc", "/usr", "/lib", "/lib64", "/System", "/Library")
_UNSEEN_READS = "Files that native code opens by itself, such as a MuJoCo model's meshes, are not."
COVERAGE = (
    f"The files that Python opened for the user's code are listed by their hashes. {_UNSEEN_READS}"
)


def digest(value: Any) -> str:
    """The SHA-256 of a value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_sha256(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def merged(*identities: Mapping[str, Any]) -> Identity:
    """The files and the packages of all `identities`. Where two have one name, the first wins."""
    return {
        kind: dict(
            sorted({k: v for one in identities[::-1] for k, v in one.get(kind, {}).items()}.items())
        )
        for kind in ("files", "packages")
    }


def _roots() -> list[Path]:
    """The folders that hold the user's project: the current one, and those on Python's path."""
    folders = dict.fromkeys(Path(one).resolve() for one in ("", *sys.path))
    return [folder for folder in folders if is_own(folder) and folder.parent != folder]


def _file_name(path: Path, roots: list[Path]) -> str:
    """`path` from the first of `roots` that holds it, or from a folder beside it.

    Such a name survives a move of the project.
    """
    inner = (path.relative_to(root) for root in roots if path.is_relative_to(root))
    near = (os.path.relpath(path, one) for one in roots[:1] if path.parts[:2] == one.parts[:2])
    return str(next(itertools.chain(inner, near), path))


def of_files(paths: Iterable[Path]) -> Identity:
    """The identity of a controller that consists of the files at `paths`."""
    return {"files": {_file_name(path.absolute(), _roots()): file_sha256(path) for path in paths}}


def _found(identity: Mapping[str, Any], folder: Path) -> Iterator[tuple[str, str, Path | None]]:
    """The name and the hash of each file of an identity in `folder`, and where that file is now."""
    roots = [*_roots(), *folder.absolute().parents]
    for name, sha256 in identity.get("files", {}).items():
        yield name, sha256, next((root / name for root in roots if (root / name).is_file()), None)


def changed_file(identity: Mapping[str, Any], folder: Path) -> str | None:
    """The first file of an identity, as stored in `folder`, that is here and has changed."""
    files = _found(identity, folder)
    return next(
        (name for name, was, path in files if path and not file_sha256(path).startswith(was)), None
    )


def _version(package: str) -> str | None:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, ValueError):
        return importlib.metadata.version(package)
    return None


def doubts(identity: Mapping[str, Any], folder: Path) -> list[str]:
    """Words such as "numpy 2.1 is now 2.2", for each change that may or may not matter."""
    versions = ((name, was, _version(name)) for name, was in identity.get("packages", {}).items())
    changes = [
        f"{name} {was} is now {now}" for name, was, now in versions if now not in (None, was)
    ]
    return changes + [f"{name} is gone" for name, _, path in _found(identity, folder) if not path]


class Watch:
    """Notes which files this process opens, each for the owner that `whose` names at that moment.

    Python cannot take the hook away again, so this suits only a worker.
    """

    def __init__(self, whose: Callable[[], str]) -> None:
        self._whose, self._roots, self._began = whose, _roots(), time.time()
        self._seen: set[tuple[str, str]] = set()
        self._new: list[tuple[str, str]] = []
        self._written: set[str] = set()
        self._packages: set[tuple[str, str]] = set()
        self._is_reporting = False
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple) -> None:
        if self._is_reporting or not (event in _OPENINGS or event == "import"):
            return
        path = arguments[event == "import"]  # A compiled module is imported, but never opened.
        if isinstance(path, str | bytes | os.PathLike):
            path = os.path.abspath(os.fsdecode(path))  # noqa: PTH100 - it also resolves "..".
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_CREAT):
                self._written.add(path)
            elif (opening := (self._whose(), path)) not in self._seen:
                self._seen.add(opening)
                self._new.append(opening)

    def _is_input(self, path: Path, name: Path) -> bool:
        """Whether a file is the user's, and is neither the system's nor one that the code wrote."""
        is_system = name.parts[:1] in [("/",), ("..",)] and any(
            map(path.is_relative_to, (*_SYSTEM, sys.prefix))
        )
        is_cache = any(part in (".cache", ".config") for part in name.parts)
        if is_system or is_cache or str(path) in self._written or not is_own(path.resolve()):
            return False
        return path.is_file() and not self._began <= path.stat().st_mtime <= time.time()

    def news(self) -> dict[str, Identity]:
        """What has been opened since the last call, by its owner."""
        found: dict[str, Identity] = {}
        self._is_reporting = True
        while self._new:
            owner, opened = self._new.pop()
            own = found.setdefault(owner, merged())
            with contextlib.suppress(OSError, ValueError):
                is_compiled = opened.endswith(".pyc") and "__pycache__" in opened
                path = Path(importlib.util.source_from_cache(opened) if is_compiled else opened)
                if "-packages/" in opened:
                    package = opened.rpartition("-packages/")[2].split("/")[0].split(".")[0]
                    if package in sys.modules and (owner, package) not in self._packages:
                        self._packages.add((owner, package))
                        own["packages"] |= _described(package)
                elif self._is_input(path, Path(name := _file_name(path, self._roots))):
                    own["files"][name] = file_sha256(path)
        self._is_reporting = False
        return found


def _described(package: str) -> dict[str, str]:
    """The version of an imported package, and of NumPy, which every worker has from its start."""
    version = _version(package) or vars(sys.modules[package]).get("__version__")
    return {"numpy": sys.modules["numpy"].__version__} | (
        {package: str(version)} if version else {}
    )
