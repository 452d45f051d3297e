"""Each command's absl flags and help. Training's are generated from the settings."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

from absl import flags

from evo_jax.api import DEFAULT_EPISODES
from evo_jax.config import legacy
from evo_jax.config.algorithms import ALGORITHMS
from evo_jax.config.common import COMMON
from evo_jax.config.declarations import Declared
from evo_jax.config.job import JOB_SETTINGS
from evo_jax.config.resolution import SETTINGS, declarations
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
    default = "" if field.default is None else f" Default: {spelt(field.default)}."
    return Flag(field.metadata["help"] + default, field.metadata["parse"] is switch)


def _from_settings(fields: Declared) -> dict[str, Flag]:
    return {name: _from_setting(field) for name, field in fields.items()}


_USUAL = (
    *("algo", "env", "violation_target", "cost_limit", "total_steps", "seeds"),
    *("out", "resume", "backend", "preset", "init_from", "env_kwargs"),
)
_ENVIRONMENT = {
    "backend": Flag("The simulator. By default the one that the run trained on."),
    "env_kwargs": Flag("A JSON object of changed arguments for your own environment."),
    "env": Flag("module:factory, for a run that trained on a Python object."),
    "bridge_python": _from_setting(SETTINGS["bridge_python"]),
}
COMMANDS = {
    "train": Command(
        "train [flags]",
        "Train one or more seeds. This is the default command.",
        {
            "out": Flag("The run's folder. By default a new one under runs/."),
            "resume": Flag("Continue the run in --out, or extend it with --total_steps.", True),
            **_from_settings(SETTINGS),
        },
    ),
    "eval": Command(
        "eval RUN [flags]",
        "Score a run's policies on fresh episodes.",
        {
            "episodes": Flag(
                f"Episodes for each seed. Default: {DEFAULT_EPISODES}, or what a verdict needs."
            ),
            "violation_target": Flag("Also give a verdict on this target, such as 1%."),
            "cost_limit": Flag("Count violations of this limit, and not of the run's own."),
            "seed": Flag("Score only this seed's policy."),
            "deterministic": Flag("Take the mean action, and do not sample as in training.", True),
            "json": Flag("Print one JSON object.", True),
            **_ENVIRONMENT,
        },
    ),
    "calibrate": Command(
        "calibrate RUN --violation_target=P --out=NEW_RUN",
        "Choose and judge a policy for another target or simulator, with no training.",
        {
            "violation_target": Flag("The share of episodes that may violate, such as 0.5%."),
            "out": Flag("The folder of the new run."),
            **_ENVIRONMENT,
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
    "render": Command(
        "render RUN [flags] --out=video.mp4",
        "Make a video of fresh episodes, or of the costliest of many.",
        {
            "out": Flag("The video: an .mp4 or a .gif."),
            "seed": Flag("Whose policy. By default the first seed's."),
            "episodes": Flag(f"Episodes to play. Default: 1, or {DEFAULT_EPISODES} with --worst."),
            "worst": Flag("Show only this many of them, the costliest."),
            "env": Flag("module:factory, for a run that trained on a Python object."),
        },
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


def _flags(name: str, algo: str) -> dict[str, Flag]:
    own = _from_settings(declarations(algo) | JOB_SETTINGS) if name == "train" else {}
    return COMMANDS[name].flags | own


def _algorithm_flags(algo: str, with_common: bool) -> dict[str, Flag]:
    """An algorithm's flags with its own defaults. The common ones may be left out."""
    fields = declarations(algo)
    hidden = {
        *_USUAL,
        *(name for name in COMMON if not with_common and fields[name] is COMMON[name]),
    }
    return _from_settings({name: field for name, field in fields.items() if name not in hidden})


def _training_sections(algo: str, with_target: bool, full: bool) -> dict[str, dict[str, Flag]]:
    """Each heading's flags."""
    everything = _flags("train", algo)
    shown = "target_ppo" if with_target and algo == "evo" else algo
    sections = {
        "Usual flags": {name: everything[name] for name in _USUAL},
        f"Flags of {shown}": _algorithm_flags(shown, with_common=True),
    }
    if full:
        sections["The run"] = {k: everything[k] for k in JOB_SETTINGS if k not in _USUAL}
        for other in ALGORITHMS:
            sections.setdefault(f"Flags of {other}", _algorithm_flags(other, with_common=False))
        sections["Flags of earlier releases"] = _from_settings(legacy.OLD_FLAGS)
    return sections


def help_text(name: str, with_commands: bool, algo: str, with_target: bool, full: bool) -> str:
    """The help of the command `name`. For `train` it shows `algo`'s flags, or with `full` all."""
    lines = []
    if with_commands:
        lines += ["Commands (each takes --help and --flagfile=FILE; --version prints ours):"]
        lines += [f"  {other:11}{command.summary}" for other, command in COMMANDS.items()] + [""]
    command = COMMANDS[name]
    lines += [f"Usage: evo-jax {command.usage}", command.summary]
    sections = (
        _training_sections(algo, with_target, full) if name == "train" else {"Flags": command.flags}
    )
    for heading, section in sections.items():
        if section:
            lines += ["", f"{heading}:"]
        for flag, (text, is_switch) in section.items():
            first = f"  --{'[no]' if is_switch else ''}{flag} ".ljust(28)
            lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=" " * 28)
    if name == "train" and not full:
        lines += ["", "Add --algo or --violation_target to see their flags. --helpfull shows all."]
    return "\n".join(lines)


def parse_flags(name: str, arguments: list[str], algo: str) -> tuple[dict[str, Any], list[str]]:
    """The flags that were given, and the other arguments."""
    values, known = flags.FlagValues(), _flags(name, algo)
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
