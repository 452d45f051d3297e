"""Reading what people saved, and writing without ever leaving half a file."""

import codecs
import contextlib
import errno
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TextIO

from evo_jax.errors import InputError, RunError
from evo_jax.logs import log

# How network file systems refuse a call that they lack. Linux's own ENOTSUPP, 524, has no name.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:  # UTF-16 without a mark, starting with an ASCII character.
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with any line endings turned into newlines."""
    try:
        data = path.read_bytes()
        text = data.decode(_encoding(data))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} of {path} is not Unicode. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """As `read_text`, for a file too large to hold."""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(4))
        with path.open(encoding=encoding) as text:
            yield text
    except (OSError, UnicodeDecodeError) as error:
        read_text(path)  # It names the cause, and the line.
        raise InputError(f"cannot read {path}: {error}") from None


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it does not hold a JSON object")
    return content


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write under `path` into a message."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {path}: {error.strerror or error}. Free some space or mend the "
            "folder's permissions, then try again. What was saved before is unharmed."
        ) from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def take_lock(file: IO, wait: bool) -> bool:
    """Lock an open file until it is closed. False if another process holds it."""
    import fcntl  # Windows lacks it, and must get as far as being told to use WSL.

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


def file_stem(name: str) -> str:
    """`name` without the characters that a file's name should not hold."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")


def partial_path(path: Path) -> Path:
    """Where `path` is put together before it is moved into place."""
    return path.with_name(f".{path.name}.partial")


def write_atomically(path: Path, content: str | bytes | Iterator[str]) -> None:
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
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
