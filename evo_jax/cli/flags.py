"""Each command's absl flags and help. Training's are generated from the settings."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

from absl import flags

from evo_jax.api import DEFAULT_EPISODES
from evo_jax.config.algorithms import ALGORITHMS, TARGET_DEFAULTS
from evo_jax.config.job import SETTINGS, reads
from evo_jax.config.values import spelt, switch
from evo_jax.errors import InputError, unknown


class Flag(NamedTuple):
    text: str
    is_switch: bool = False


class Command(NamedTuple):
    usage: str
    summary: str
    flags: dict[str, Flag]


def _from_setting(field: dataclasses.Field) -> Flag:
    name, default = field.name, field.default
    notes = [] if default is None else [f"Default: {spelt(default)}"]
    for algo, entry in ALGORITHMS.items():
        if name in entry.defaults:
            notes.append(f"{algo}: {spelt(entry.defaults[name])}")
    if name in TARGET_DEFAULTS:
        notes.append(f"with a target: {spelt(TARGET_DEFAULTS[name])}")
    text = f"{field.metadata['help']} {'; '.join(notes)}{'.' * bool(notes)}"
    if field.metadata["group"]:
        text += f" For {', '.join(algo for algo in ALGORITHMS if reads(algo, name))}."
    return Flag(text, field.metadata["parse"] is switch)


COMMANDS = {
    "train": Command(
        "train [flags]",
        "Train one or more seeds. This is the default command.",
        {
            "out": Flag("The run's folder. By default a new one under runs/."),
            "resume": Flag("Continue the run in --out, or extend it with --total_steps.", True),
            **{name: _from_setting(field) for name, field in SETTINGS.items()},
        },
    ),
    "eval": Command(
        "eval RUN [flags]",
        "Score a run's policies on fresh episodes.",
        {
            "episodes": Flag(f"Episodes for each seed. Default: {DEFAULT_EPISODES}."),
            "seed": Flag("Score only this seed's policy."),
            "backend": Flag("The simulator. By default the one that it trained on."),
            "deterministic": Flag("Take the mean action, and do not sample as in training.", True),
            "json": Flag("Print one JSON object.", True),
            "env": Flag("module:factory, for a run that trained on a Python object."),
            "bridge_python": _from_setting(SETTINGS["bridge_python"]),
        },
    ),
    "report": Command(
        "report RUN... --out=DIR",
        "Write a page, figures and tables for runs, or for a sweep's folder.",
        {"out": Flag("The folder to write to.")},
    ),
    "export": Command(
        "export RUN [--seed=S] --out=policy.onnx",
        "Write a policy as an ONNX file.",
        {"seed": Flag("Whose policy. By default the first seed's."), "out": Flag("The file.")},
    ),
    "sweep": Command(
        "sweep EXPERIMENT.toml --out=DIR",
        "Train a grid of runs, here or on a Slurm cluster.",
        {
            "out": Flag("The folder that holds the runs."),
            "report": Flag("Afterwards, write a report on this file's runs to this folder."),
            "dry_run": Flag("Check the file, and list what would be done.", True),
            "slurm": Flag("Submit the runs to Slurm, with the file's [slurm] options.", True),
        },
    ),
    "list": Command("list", "Show the algorithms, tasks and back ends.", {}),
}


def help_text(name: str, with_commands: bool) -> str:
    lines = []
    if with_commands:
        lines += ["Commands (each takes --help and --flagfile=FILE):"]
        lines += [f"  {other:8}{command.summary}" for other, command in COMMANDS.items()] + [""]
    command = COMMANDS[name]
    lines += [f"Usage: evo-jax {command.usage}", command.summary, ""]
    for flag, (text, is_switch) in command.flags.items():
        first = f"  --{'[no]' * is_switch}{flag} ".ljust(28)
        lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=" " * 28)
    return "\n".join(lines)


def parse_flags(name: str, arguments: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The flags that were given, and the other arguments."""
    values, known = flags.FlagValues(), COMMANDS[name].flags
    for flag, (text, is_switch) in known.items():
        define: Any = flags.DEFINE_boolean if is_switch else flags.DEFINE_string
        define(flag, None, text, flag_values=values, module_name="evo-jax")
    try:
        _, *rest = values(["evo-jax", *arguments])
    except flags.UnrecognizedFlagError as error:
        typed = f"--{error.flagname}"
        raise unknown(f"{name} flag", typed, [f"--{flag}" for flag in [*known, "help"]]) from None
    except flags.Error as error:
        raise InputError(str(error)) from None
    return {flag: values[flag].value for flag in known if values[flag].present}, rest
