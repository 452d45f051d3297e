"""Expands --flagfile, for files as people save them. Abseil's own reader takes only clean UTF-8."""

import os
import re
from pathlib import Path

from evo_jax.errors import InputError
from evo_jax.files import read_text

_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_COMMENT = re.compile(r"^(#|//).*|\s+#.*|\s+\\$")
_FLAG = re.compile(r"(--?\w[\w-]*)(?:(?:\s*=\s*|\s+)(.*))?")
_QUOTES = ('""', "''", "“”", "‘’")


def _flags_in(path: Path) -> list[str]:
    found = []
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        if not (line := _COMMENT.sub("", _INVISIBLE.sub("", raw).strip()).strip()):
            continue
        match = _FLAG.fullmatch(line)
        value = match[2] if match else None
        quoted = value is not None and len(value) > 1 and value[0] + value[-1] in _QUOTES
        if not match or (value and not quoted and re.search(r"\s--\w", value)):
            raise InputError(f"line {number} of {path} is {raw!r}. Write one --flag=value a line.")
        if value is None:
            found.append(match[1])
        else:
            found.append(f"{match[1]}={value[1:-1] if quoted else value}")
    # As if typed: a path with accents must also work where the locale is plain ASCII.
    return [os.fsdecode(flag.encode()) for flag in found]


def respelt(argument: str) -> str:
    """A flag's name in lower case and with underscores, however it was typed."""
    if not (flag := re.fullmatch(r"(--?)([A-Za-z][\w-]*)(=.*)?", argument, re.DOTALL)):
        return argument
    name = re.sub("^no-", "no", flag[2].lower()).replace("-", "_")
    return flag[1] + name + (flag[3] or "")


def expand(arguments: list[str], opened: tuple[Path, ...] = ()) -> list[str]:
    expanded, remaining = [], map(respelt, arguments)
    for argument in remaining:
        name, has_value, value = argument.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            expanded.append(argument)
            continue
        if not (value := value if has_value else next(remaining, "")):
            raise InputError("--flagfile needs the name of a file")
        path = Path(value).expanduser()
        if path.resolve() in opened:
            raise InputError(f"the flag file {path} includes itself")
        expanded += expand(_flags_in(path), (*opened, path.resolve()))
    return expanded
