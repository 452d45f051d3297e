"""Each command's absl flags and help. Training's are generated from the settings."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

from absl import flags

from evo_jax.api import DEFAULT_EPISODES
from evo_jax.config.algorithms import ALGORITHMS, BUILT_IN
from evo_jax.config.declarations import Declared, own_fields
from evo_jax.config.hyper import COMMON
from evo_jax.config.job import JOB_SETTINGS, SETTINGS, accepted, declarations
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
    "render": Command(
        "render RUN [flags] --out=film.mp4",
        "Film fresh episodes, or the costliest of many.",
        {
            "out": Flag("The film: an .mp4 or a .gif."),
            "seed": Flag("Whose policy. By default the first seed's."),
            "episodes": Flag(f"Episodes to play. Default: 1, or {DEFAULT_EPISODES} with --worst."),
            "worst": Flag("Film only this many of them, the costliest."),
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
    return COMMANDS[name].flags | (_from_settings(accepted(algo)) if name == "train" else {})


def _training_sections(algo: str, with_target: bool, full: bool) -> dict[str, dict[str, Flag]]:
    """Each heading's flags. An algorithm's show its own defaults."""
    everything = _flags("train", algo)
    sections = {"Usual flags": {name: everything[name] for name in _USUAL}}

    def own(learner: str, shared: bool) -> dict[str, Flag]:
        fields = declarations(learner)
        hidden = {
            *_USUAL,
            *(name for name in COMMON if not shared and fields[name] is COMMON[name]),
        }
        if learner == "evo":
            hidden |= own_fields(BUILT_IN["targets.trust_region"]).keys() | {"target_learner"}
        return _from_settings({k: v for k, v in fields.items() if k not in hidden})

    if with_target and algo == "evo":
        sections["With a violation target"] = own("targets.clipped", True)
    else:
        sections[f"Flags of {algo}"] = own(algo, True)
    if full:
        sections["The run"] = {k: everything[k] for k in JOB_SETTINGS if k not in _USUAL}
        sections.setdefault("With a violation target", own("targets.clipped", False))
        sections["With --target_learner=trust_region"] = own("targets.trust_region", False)
        for other in ALGORITHMS:
            sections.setdefault(f"Flags of {other}", own(other, False))
    return sections


def help_text(name: str, with_commands: bool, algo: str, with_target: bool, full: bool) -> str:
    lines = []
    if with_commands:
        lines += ["Commands (each takes --help and --flagfile=FILE; --version prints ours):"]
        lines += [f"  {other:8}{command.summary}" for other, command in COMMANDS.items()] + [""]
    command = COMMANDS[name]
    lines += [f"Usage: evo-jax {command.usage}", command.summary]
    sections = (
        _training_sections(algo, with_target, full) if name == "train" else {"Flags": command.flags}
    )
    for heading, section in sections.items():
        lines += ["", f"{heading}:"] * bool(section)
        for flag, (text, is_switch) in section.items():
            first = f"  --{'[no]' * is_switch}{flag} ".ljust(28)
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
