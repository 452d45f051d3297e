"""File helpers: reading text in any Unicode encoding, locking, and atomic writes."""

import contextlib
import errno
import itertools
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TextIO

from evo_jax.errors import InputError, RunError
from evo_jax.logs import log

DEEPEST = 32  # The most levels of nesting, in JSON and in spaces.
# Network file systems return these for unsupported calls. 524 is Linux's ENOTSUPP, not in `errno`.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)


def read_text(path: Path) -> str:
    """Read a UTF-8, UTF-16 or UTF-32 file, and convert its line endings to newlines.

    Raises `InputError` if the file cannot be read or decoded.
    """
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} of {path} is not Unicode. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a file as a text stream, decoded as in `read_text`. Use this for large files."""
    try:
        with path.open("rb") as file:
            encoding = json.detect_encoding(file.read(4))
        with path.open(encoding=encoding) as text:
            yield text
    except (OSError, UnicodeDecodeError) as error:
        read_text(path)  # Raises a more specific error, with the line of any bad byte.
        raise InputError(f"cannot read {path}: {error}") from None


def parse_json(text: str) -> Any:
    """The value of a JSON `text`. Raises `ValueError` if it is none, or is nested too deeply."""
    brackets = re.findall(r"[][{}]", re.sub(r'"(?:[^"\\]|\\.)*"', "", text))
    if max(itertools.accumulate(1 if one in "[{" else -1 for one in brackets), default=0) > DEEPEST:
        raise ValueError(f"it is nested over {DEEPEST} deep")
    return json.loads(text)


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object. Raises `InputError` if it holds anything else."""
    text = read_text(path)
    try:
        content = parse_json(text)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it does not hold a JSON object")
    return content


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a `RunError` that says `path` could not be written."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {path}: {error.strerror or error}. Free some space or mend the "
            "folder's permissions, then try again. What was saved before is unharmed."
        ) from None


def sync(path: Path) -> None:
    """Flush a file or folder to disk, if the file system supports that."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def take_lock(file: IO, wait: bool) -> bool:
    """Take an exclusive lock on an open `file`, which lasts until the file is closed.

    If another process holds the lock, this blocks when `wait` is set and returns False when it is
    not. Otherwise it returns True, with a warning if the file system does not support locks.
    """
    import fcntl  # Not at the top: on Windows that would fail before the advice to use WSL.

    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        if error.errno not in _UNSUPPORTED:
            raise
        log.warning(
            "The file system cannot lock %s (%s). Make sure that no other process writes there.",
            Path(file.name).parent,
            error.strerror,
        )
    return True


def user_path(given: str | Path) -> Path:
    """A path that a user typed, with `~` expanded. An unknown `~name` is left, as a shell does."""
    return Path(os.path.expanduser(given))  # noqa: PTH111 - pathlib's raises for that.


def shown_path(path: str | Path) -> str:
    """`path` as evidence names it: from the current folder, if it lies in that."""
    whole, here = Path(path), Path.cwd()
    inside = [
        one for one in (whole, whole.resolve()) if whole.is_absolute() and one.is_relative_to(here)
    ]
    return str(inside[0].relative_to(here) if inside else path)


def stored_path(name: Any, folder: Path) -> Any:
    """`name` as `folder` stores it. A path within the same project is stored from `folder`.

    The project is the current folder. If `folder` is not in that, it is what holds `folder`, or
    holds the `runs` that it is in.
    """
    if not (isinstance(name, str) and Path(name).is_absolute()):
        return name
    path, folder = Path(name).resolve(), folder.resolve()
    project = folder.parents[folder.parent.name == "runs"]
    project = Path.cwd() if Path.cwd() in folder.parents[:-1] else project
    return f"./{os.path.relpath(path, folder)}" if path.is_relative_to(project) else name


def restored_path(name: Any, folder: Path) -> Any:
    """The inverse of `stored_path`, wherever `folder` is now."""
    is_relative = isinstance(name, str) and name.startswith("./")
    return str((folder / name).resolve()) if is_relative else name


def file_stem(name: str) -> str:
    """Make `name` safe for a file name, by replacing special characters with underscores."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")


def partial_path(path: Path) -> Path:
    """Return the hidden temporary path where `path` is written before it is moved into place."""
    return path.with_name(f".{path.name}.partial")


def write_atomically(path: Path, content: str | bytes | Iterator[str]) -> None:
    """Write `content` to a temporary file and rename it, so `path` is never half written.

    `content` is text, bytes, or an iterator over pieces of text. Text is written as UTF-8.
    """
    partial = partial_path(path)
    with writing(path):
        try:
            if isinstance(content, Iterator):
                with partial.open("w", encoding="utf-8") as file:
                    file.writelines(content)
            else:
                partial.write_bytes(content.encode() if isinstance(content, str) else content)
            sync(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    """Write `content` atomically as indented JSON. NaN and infinity raise `ValueError`."""
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def holds(path: Path, mark: bytes) -> bool:
    """Whether `path` is a readable file with the regular expression `mark` in its first 4 MiB."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return bool(re.search(mark, file.read(4 << 20)))
    return False


def refuse_foreign(path: Path, mark: bytes | None, command: str) -> None:
    """Raise `InputError` if `path` exists without the `mark` by which `command` knows its files.

    Call this for every output before writing the first. With no `mark`, `path` must not exist.
    """
    if os.path.lexists(path) and (mark is None or not holds(path, mark)):
        raise InputError(
            f"{path} is not from `evo-jax {command}`, and would be lost. "
            "Move it, or choose another --out."
        )


def user_folder(flag: str, given: str | Path) -> Path:
    """The path `given` for `--flag`, unless it is a file."""
    if user_path(given).is_file():
        raise InputError(f"--{flag}={given} is a file. Give a folder.")
    return user_path(given)
