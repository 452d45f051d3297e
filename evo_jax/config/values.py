"""Parsers for settings. Each takes text from a flag or a value from Python, TOML or JSON."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from evo_jax.errors import unknown

_FLOAT32_MAX = 3e38
_INT32_MAX = 2**31 - 1


def setting(default: Any, parse: Callable[[Any], Any], text: str, group: str = "") -> Any:
    """A dataclass field that is also a flag. Only algorithms that list `group` accept it."""
    metadata = {"parse": parse, "help": text, "group": group}
    return dataclasses.field(default=default, metadata=metadata)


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
        number = _number(value)
        above = number >= self.low if self.ends[0] == "[" else number > self.low
        below = number <= self.high if self.ends[1] == "]" else number < self.high
        if not (above and below):
            raise ValueError(f"must be {self}")
        return number


@dataclasses.dataclass(frozen=True)
class Whole:
    """An integer, also written as 1e7 or 10_000_000."""

    low: int = 1
    high: int = _INT32_MAX

    def __str__(self) -> str:
        return f"a whole number from {self.low} to {self.high:,}"

    def __call__(self, value: Any) -> int:
        number = _number(value)
        if not (number.is_integer() and self.low <= number <= self.high):
            raise ValueError(f"must be {self}")
        return int(number)


@dataclasses.dataclass(frozen=True)
class Several:
    """One or more integers, as a sequence or separated by commas."""

    item: Whole
    distinct: bool = False

    def __call__(self, value: Any) -> tuple[int, ...]:
        if isinstance(value, str):
            value = value.split(",")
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
    """One of some names."""

    kind: str
    names: Iterable[str]

    def __call__(self, value: Any) -> str:
        name = str(value).strip()
        if name not in self.names:
            raise unknown(self.kind, name, self.names)
        return name


def switch(value: Any) -> bool:
    words = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    try:
        return words[str(value).strip().lower()]
    except KeyError:
        raise ValueError("must be true or false") from None


def text(value: Any) -> str:
    if not str(value).strip():
        raise ValueError("must not be empty")
    return str(value).strip()


def spelt(value: Any) -> str:
    """A parsed value as text that parses back to it."""
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


POSITIVE = Real(0, ends="(]")
NON_NEGATIVE = Real(0)
UNIT = Real(0, 1)
OPEN_UNIT = Real(0, 1, "()")
DISCOUNT = Real(0, 1, "(]")
COUNT = Whole()
