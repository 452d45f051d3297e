"""Writes docs/reference.md, the flags and the Python interface, from the code.

Usage: python -m experiments.publish.reference
"""

import dataclasses
import inspect
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import evo_jax
from evo_jax.algorithms.hyper import HYPERPARAMETERS
from evo_jax.algorithms.registry import ALGORITHMS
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


def _readers(algorithms: tuple[str, ...]) -> str:
    others = [name for name in ALGORITHMS if name not in algorithms]
    if not others:
        return "All algorithms"
    return (
        f"All but {', '.join(others)}" if len(others) < len(algorithms) else ", ".join(algorithms)
    )


def _algorithms() -> Iterator[str]:
    """Each flag's help under the algorithms that read it, and then each one's own defaults."""
    fields: dict[tuple[str, str], dict[str, dataclasses.Field]] = defaultdict(dict)
    for algo in ALGORITHMS:
        for name, field in declarations(algo).items():
            if name not in JOB_SETTINGS:
                fields[name, field.metadata["help"]][algo] = field

    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    own: dict[str, list[str]] = {algo: [] for algo in ALGORITHMS}
    for (name, text), by_algo in fields.items():
        usual = statistics.mode(field.default for field in by_algo.values())
        groups[tuple(by_algo)].append(_line(f"  {_with_default(name, usual)}", text))
        for algo, field in by_algo.items():
            if field.default != usual:
                own[algo].append(_with_default(name, field.default))

    yield "Each flag stands under the algorithms that read it, with its usual default."
    lines = []
    for readers in sorted(groups, key=len, reverse=True):
        lines += ["", f"{_readers(readers)}:", *groups[readers]]
    yield _block(lines[1:])
    yield "These algorithms have other defaults:"
    yield "\n".join(f"- `{algo}`: {_quoted(flags)}" for algo, flags in own.items() if flags)


def _described(name: str, thing: Any) -> str:
    """A signature and its docstring, without any list of arguments: those repeat the flags."""
    if not (isinstance(thing, property) or inspect.isclass(thing)):
        parameters = inspect.signature(thing).parameters.values()
        plain = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
        name += str(inspect.Signature(plain))
    text = (inspect.getdoc(thing) or "").partition("\n\nArgs:")[0]
    text, _, attributes = text.partition("\n\nAttributes:\n")
    described = f"### `{name}`\n\n{text}"
    return f"{described}\n\n{_block([textwrap.dedent(attributes)])}" if attributes else described


def _sections() -> Iterator[str]:
    yield "# Reference\n\n`python -m experiments.publish.reference` writes this page from the code."
    yield from ("## Commands", *_commands())
    yield from ("## The algorithms' flags", *_algorithms())
    yield "## Python\n\nA keyword means what the flag of that name does."
    for name in (
        "train",
        "make_train",
        "sweep",
        "report",
        "verify",
        "tune",
        "replay",
        "load",
        "Run",
    ):
        yield _described(f"evo_jax.{name}", getattr(evo_jax, name))
    for name, member in vars(evo_jax.Run).items():
        if not name.startswith("_"):
            yield _described(f"run.{name}", member)
    for name in ("Verdict", "Spec", "Symmetry", "InputError", "RunError"):
        yield _described(f"evo_jax.{name}", getattr(evo_jax, name))


def page() -> str:
    """The page's text."""
    return "\n\n".join(_sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
