"""Parsers for settings. Each takes text from a flag or a value from Python, TOML or JSON."""

import dataclasses
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from evo_jax.errors import unknown
from evo_jax.files import DEEPEST, parse_json, user_path

_FLOAT32_MAX = 3e38
_INT32_MAX = 2**31 - 1
_POWERS = {"k": "e3", "m": "e6", "b": "e9", "g": "e9"}


def setting(default: Any, parse: Callable[[Any], Any], text: str) -> Any:
    """A setting, and so a flag. `parse` takes a value or its text, or raises ValueError."""
    return dataclasses.field(default=default, metadata={"parse": parse, "help": text})


def _number(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number if abs(number) < _FLOAT32_MAX else math.nan


@dataclasses.dataclass(frozen=True)
class Real:
    """A number in an interval, whose `ends` are written as in mathematics."""

    low: float = -math.inf
    high: float = math.inf
    ends: str = "[]"

    def __str__(self) -> str:
        if self.high == math.inf:
            bound = {"[": f" of at least {self.low:g}", "(": f" above {self.low:g}"}[self.ends[0]]
            return "a number" + ("" if self.low == -math.inf else bound)
        return f"a number in {self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"

    def __call__(self, value: Any) -> float:
        if isinstance(value, str) and value.strip().endswith("%") and self.high <= 1:
            value = f"{value.strip()[:-1].strip()}e-2"
        number = _number(value)
        above = number >= self.low if self.ends[0] == "[" else number > self.low
        below = number <= self.high if self.ends[1] == "]" else number < self.high
        if not (above and below):
            raise ValueError(f"must be {self}")
        return number


@dataclasses.dataclass(frozen=True)
class Whole:
    """An integer, also written as 1e7, 10M or 10_000_000."""

    low: int = 1
    high: int = _INT32_MAX

    def __str__(self) -> str:
        return f"a whole number from {self.low} to {self.high:,}"

    def __call__(self, value: Any) -> int:
        if isinstance(value, str) and (power := _POWERS.get(value.strip()[-1:].lower())):
            value = value.strip()[:-1].strip() + power
        number = _number(value)
        if not (number.is_integer() and self.low <= number <= self.high):
            raise ValueError(f"must be {self}")
        return int(number)


@dataclasses.dataclass(frozen=True)
class Several:
    """One or more integers, as a sequence or separated by commas. Distinct ones take 0-5 too."""

    item: Whole
    distinct: bool = False

    def _spelt_out(self, part: str) -> Iterable[Any]:
        ends = re.fullmatch(r"\s*(\d+)\s*[-–]\s*(\d+)\s*", part)
        if self.distinct and ends and 0 <= int(ends[2]) - int(ends[1]) < 10**5:
            return range(int(ends[1]), int(ends[2]) + 1)
        return [part]

    def __call__(self, value: Any) -> tuple[int, ...]:
        if isinstance(value, str):
            value = [item for part in value.split(",") for item in self._spelt_out(part)]
        items = value if isinstance(value, Iterable) else [value]
        try:
            numbers = tuple(self.item(item) for item in items)
        except ValueError:
            numbers = ()
        if not numbers:
            raise ValueError(f"must be a comma-separated list, each {self.item}")
        if self.distinct and len(set(numbers)) < len(numbers):
            raise ValueError("must not hold the same number twice")
        return numbers


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some names, in any letter case and with any punctuation."""

    kind: str
    names: Iterable[str]

    def __call__(self, value: Any) -> str:
        if (name := {plain(name): name for name in self.names}.get(plain(value))) is None:
            raise unknown(self.kind, str(value).strip(), self.names)
        return name


def plain(name: Any) -> str:
    """`name` in lower case, without spaces, dashes or underscores."""
    return re.sub(r"[\s_-]", "", str(name).lower())


def switch(value: Any) -> bool:
    """True or false, also written as yes, no, 1 or 0."""
    words = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    try:
        return words[str(value).strip().lower()]
    except KeyError:
        raise ValueError("must be true or false") from None


def text(value: Any) -> str:
    """Text that is not empty, without surrounding spaces."""
    if not str(value).strip():
        raise ValueError("must not be empty")
    return str(value).strip()


def key_names(value: Any) -> tuple[str, ...]:
    """One or more names, as a sequence or separated by commas. Each can head a column."""
    given = value.split(",") if isinstance(value, str) else value
    names = [str(name).strip() for name in given] if isinstance(given, Iterable) else []
    if not names or not all(re.fullmatch(r'[^,"\r\n]+', name) for name in names):
        raise ValueError("must be names separated by commas, such as amperes,kelvin")
    return tuple(dict.fromkeys(names))


def json_object(value: Any) -> dict[str, Any]:
    """A dictionary that JSON can store, or its JSON text."""
    try:
        parsed = parse_json(value if isinstance(value, str) else json.dumps(value))
        json.dumps(parsed, allow_nan=False)
    except (TypeError, ValueError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict):
        example = """'{"gravity": 9.8}'"""
        raise ValueError(f"must be a JSON object, such as {example}, nested at most {DEEPEST} deep")
    return parsed


def cost_limit(value: Any) -> float | dict[str, float]:
    """One limit, or named ones as a dictionary or as text such as `fall=0,heat=30`."""
    if isinstance(value, str) and value.strip().startswith("{"):
        value = json_object(value)
    if isinstance(value, str) and "=" in value:
        pairs = [part.partition("=")[::2] for part in value.split(",")]
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        return NON_NEGATIVE(value)
    limits = {str(name).strip(): _number(limit) for name, limit in pairs}
    named_once = 0 < len(pairs) == len(limits) and all(map(str.isidentifier, limits))
    if not (named_once and all(limit >= 0 for limit in limits.values())):
        raise ValueError(
            "must give each name once, with a limit of at least 0, as in fall=0,heat=30"
        )
    return dict(sorted(limits.items()))


def bounds(value: Any) -> dict[str, list[float | None]]:
    """Each key's lowest and highest value, from a dictionary of pairs or from text."""
    form = "must be KEY=LOW:HIGH for each key once, such as over=:1.5,late=-1.5:1.5"
    if isinstance(value, str) and value.strip().startswith("{"):
        value = json_object(value)
    if isinstance(value, str):
        pairs = [part.partition("=")[::2] for part in value.replace("−", "-").split(",")]
    else:
        pairs = list(value.items()) if isinstance(value, Mapping) else []
    found = {}
    for key, given in pairs:
        ends = (
            [one.strip() or None for one in given.split(":")] if isinstance(given, str) else given
        )
        if not (isinstance(ends, list | tuple) and len(ends) == 2):
            raise ValueError(form)
        low, high = (
            None if end is None or str(end).lstrip("+") == unbounded else _number(end)
            for end, unbounded in zip(ends, ("-inf", "inf"), strict=True)
        )
        if low is None and high is None or any(end != end for end in (low, high)):
            raise ValueError(f"must give {key} a number for LOW, for HIGH or for both")
        if low is not None and high is not None and low > high:
            raise ValueError(f"must give {key} as LOW:HIGH, with the lower end first")
        found[str(key).strip()] = [low, high]
    if not 0 < len(found) == len(pairs) or not all(re.fullmatch(r'[^,="\r\n]+', k) for k in found):
        raise ValueError(form)
    return dict(sorted(found.items()))


def roughness(value: Any) -> float:
    """A share of the action's range. No action moves by more than all of it, so `none` is 1."""
    try:
        return 1.0 if plain(value) == "none" else DISCOUNT(value)
    except ValueError as error:
        raise ValueError(f"{error}, or none") from None


def absolute_path(value: Any) -> str:
    """A path that names the same file from any working folder."""
    return str(user_path(text(value)).resolve())


def spelt(value: Any) -> str:
    """A parsed value as text that parses back to it."""
    if isinstance(value, dict):
        return json.dumps(value)
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


POSITIVE = Real(0, ends="(]")
NON_NEGATIVE = Real(0)
UNIT = Real(0, 1)
OPEN_UNIT = Real(0, 1, "()")
DISCOUNT = Real(0, 1, "(]")
COUNT = Whole()
