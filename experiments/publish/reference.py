"""Writes docs/reference.md, the flags and the Python interface, from the code.

Usage: python -m experiments.publish.reference
"""

import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import evo_jax
from evo_jax.algorithms.hyper import HYPERPARAMETERS
from evo_jax.cli.flags import COMMANDS, Flag
from evo_jax.jobs.job import JOB_SETTINGS
from evo_jax.jobs.resolution import declarations
from evo_jax.settings.values import spelt
from experiments.publish.results import ROOT

PAGE = ROOT / "docs" / "reference.md"
_WIDTH, _HELP_COLUMN = 100, 32


def _line(flag: str, text: str) -> str:
    first = f"{flag} ".ljust(_HELP_COLUMN)
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * _HELP_COLUMN)


def _block(lines: Iterable[str]) -> str:
    return "\n".join(["```text", *lines, "```"])


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _with_default(name: str, default: Any) -> str:
    return f"--{name}" if default is None else f"--{name}={spelt(default)}"


def _command_flags(command: str) -> dict[str, Flag]:
    """A command's flags. Those of `train` that only some algorithms read are left out."""
    elsewhere = {*HYPERPARAMETERS} - {*JOB_SETTINGS} if command == "train" else set()
    return {name: flag for name, flag in COMMANDS[command].flags.items() if name not in elsewhere}


def _commands() -> Iterator[str]:
    """Each command. A flag that an earlier command has with the same help is only named."""
    homes: dict[tuple[str, Flag], str] = {}
    for name, command in COMMANDS.items():
        lines, shared = [f"evo-jax {command.usage}"], defaultdict(list)
        for flag_name, flag in _command_flags(name).items():
            if (home := homes.setdefault((flag_name, flag), name)) == name:
                lines.append(_line(f"  --{'[no]' * flag.is_switch}{flag_name}", flag.text))
            else:
                shared[home].append(f"--{flag_name}")
        yield from (f"### `{name}`", command.summary, _block(lines))
        yield from (f"As in `{home}`: {_quoted(flags)}." for home, flags in shared.items())


def _algorithms() -> Iterator[str]:
    """EVO's flags with their defaults. The other algorithms' are left to `--help`."""
    yield "These are EVO's. `evo-jax train --algo=NAME --help` shows another algorithm's."
    yield _block(
        _line(f"  {_with_default(name, field.default)}", field.metadata["help"])
        for name, field in declarations("evo").items()
        if name not in JOB_SETTINGS
    )


def _described(name: str, thing: Any) -> str:
    """A list item with a function's signature, or a name, and its docstring's first line."""
    if inspect.isfunction(thing):
        parameters = inspect.signature(thing).parameters.values()
        plain = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
        name += str(inspect.Signature(plain))
    return f"- `{name}`: {(inspect.getdoc(thing) or '').splitlines()[0]}"


def _python() -> Iterator[str]:
    yield (
        "These are the names in `evo_jax`. A keyword means what the flag of that name does, "
        "and `help(evo_jax.train)` says more."
    )
    names = sorted(evo_jax.__all__, key=lambda name: name[0].isupper())  # Functions come first.
    yield "\n".join(_described(name, getattr(evo_jax, name)) for name in names)
    yield "A `Run` has these members:"
    members = {name: one for name, one in vars(evo_jax.Run).items() if not name.startswith("_")}
    yield "\n".join(_described(name, member) for name, member in members.items())


def _sections() -> Iterator[str]:
    yield "# Reference\n\n`python -m experiments.publish.reference` writes this page from the code."
    yield from ("## Commands", *_commands())
    yield from ("## The algorithms' flags", *_algorithms())
    yield from ("## Python", *_python())


def page() -> str:
    """The page's text."""
    return "\n\n".join(_sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
