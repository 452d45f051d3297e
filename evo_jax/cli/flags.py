"""Each command's absl flags and help. Training's are generated from the settings."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

from absl import flags

from evo_jax.algorithms.registry import ALGORITHMS
from evo_jax.api import DEFAULT_EPISODES
from evo_jax.errors import InputError, unknown
from evo_jax.jobs.job import JOB_SETTINGS
from evo_jax.jobs.resolution import SETTINGS, declarations
from evo_jax.jobs.tests import SETTINGS_OF
from evo_jax.settings.common import COMMON
from evo_jax.settings.declarations import Declared, fields_of
from evo_jax.settings.values import spelt, switch


class Flag(NamedTuple):
    text: str
    is_switch: bool = False


class Command(NamedTuple):
    usage: str
    summary: str
    flags: dict[str, Flag]


def _from_setting(field: dataclasses.Field) -> Flag:
    value = "auto" if field is JOB_SETTINGS["algo"] else field.default
    default = "" if value is None else f" Default: {spelt(value)}."
    return Flag(field.metadata["help"] + default, field.metadata["parse"] is switch)


def _from_settings(fields: Declared) -> dict[str, Flag]:
    return {name: _from_setting(field) for name, field in fields.items()}


def _shared(*names: str) -> dict[str, Flag]:
    """Flags that mean what they mean in `train`."""
    return {name: _from_setting(SETTINGS[name]) for name in names}


def _test_flags(command: str) -> dict[str, Flag]:
    """The flags of `verify` or `tune`. Their environment and its limit have no default."""
    fields = fields_of(SETTINGS_OF[command])
    task = {name: Flag(fields[name].metadata["help"]) for name in ("env", "cost_limit", "bounds")}
    rest = {name: fields[name] for name in reversed(fields) if name not in task}
    return {
        **task,
        **_from_settings(rest),
        "require_met": Flag("Exit with status 3 unless the target is met.", True),
        "json": Flag("Print the verdict as one JSON object.", True),
    }


_USUAL = (
    *("algo", "env", "violation_target", "cost_limit", "bounds", "total_steps", "seeds"),
    *("out", "resume", "backend", "preset", "init_from", "env_kwargs"),
    *("controller", "memory"),
)
_AGAIN = {
    "controller": Flag("The controller that the run corrects, if the run cannot name it itself."),
    "network": Flag("The run's own network, likewise."),
}
_ENVIRONMENT = {
    "backend": Flag("The simulator. By default the one that the run trained on."),
    "env_kwargs": Flag("A JSON object of changed arguments for your own environment."),
    "env": Flag("module:factory: another environment, or the object that the run trained on."),
    **_AGAIN,
    **_shared("workers", "ray", "worker_timeout", "bridge_python"),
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
    "verify": Command(
        "verify --env=E --controller=C --cost_limit=L --violation_target=P [flags]",
        "Judge any controller against a violation target.",
        {
            **_test_flags("verify"),
            "out": Flag("A folder for the evidence: a page, verdict.json and episodes.csv."),
            "resume": Flag("Go on with the test in --out, perhaps to more --max_episodes.", True),
        },
    ),
    "tune": Command(
        "tune --env=E --controller=C --knobs=NAME=LOW:HIGH,... --cost_limit=L --violation_target=P",
        "Find a controller's knobs of highest return within a violation target.",
        {
            **_test_flags("tune"),
            "out": Flag("The folder. By default a new one under runs/."),
            "resume": Flag("Go on with the search or the verdict in --out.", True),
        },
    ),
    "replay": Command(
        "replay DIR|RUN [--episode=ID | --worst=K] --out=steps.csv",
        "Write the steps of a verdict's episode as a table, with a plot beside it.",
        {
            "out": Flag("The table."),
            "episode": Flag("The episode's id, from the verdict's episodes.csv."),
            "worst": Flag("This many episodes, the costliest. Default: 1."),
            "seed": Flag("Whose policy, for a run. By default the first seed's."),
            "env": Flag("module:factory, if the environment was a Python object."),
            "controller": Flag("module:name, if the controller was a Python object."),
            **_shared("worker_timeout"),
        },
    ),
    "eval": Command(
        "eval RUN [flags]",
        "Score a run's policies on fresh episodes.",
        {
            "episodes": Flag(
                f"Episodes for each seed. Default: {DEFAULT_EPISODES}, or a sequential test."
            ),
            "max_episodes": Flag("The budget of a verdict's sequential test."),
            "episode_seed": Flag(
                "Selects other episodes; `verdict` gives the run's own verdict's."
            ),
            "violation_target": Flag("Also give a verdict on this target, such as 1%."),
            "cost_limit": Flag("Count violations of this limit, and not of the run's own."),
            "bounds": Flag("Ranges for keys of info, beside or in place of the run's own."),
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
            "bounds": Flag("Other ends for the bounds that the run trained with."),
            "max_episodes": Flag("The budget of the verdict's sequential test."),
            **_ENVIRONMENT,
        },
    ),
    "report": Command(
        "report RUN... --out=DIR",
        "Write a page, figures and tables for runs, or for a sweep's folder.",
        {"out": Flag("The folder to write to.")},
    ),
    "export": Command(
        "export RUN [--seed=S] --out=policy.onnx|policy.c",
        "Write a policy as an ONNX file, or as C with a header.",
        {
            "seed": Flag("Whose policy. By default the first seed's."),
            "out": Flag("The file."),
            **_AGAIN,
        },
    ),
    "render": Command(
        "render RUN [flags] --out=video.mp4",
        "Make a video of fresh episodes, or of the costliest of many.",
        {
            "out": Flag("The video: an .mp4 or a .gif."),
            "seed": Flag("Whose policy. By default the first seed's."),
            "episodes": Flag("Fresh episodes to play. Default: 1."),
            "worst": Flag(
                "Show the costliest so many: of --episodes, or of the verdict, or of 200."
            ),
            "env": Flag("module:factory, for a run that trained on a Python object."),
            **_AGAIN,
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
    fields = declarations(algo)
    own = _from_settings(fields | JOB_SETTINGS) if name == "train" else {}
    return COMMANDS[name].flags | own


def _algorithm_flags(algo: str, with_common: bool) -> dict[str, Flag]:
    """An algorithm's flags with its own defaults. The common ones may be left out."""
    fields = declarations(algo)
    hidden = {
        *_USUAL,
        *(name for name in COMMON if not with_common and fields[name] is COMMON[name]),
    }
    return _from_settings({name: field for name, field in fields.items() if name not in hidden})


def _training_sections(algo: str, full: bool) -> dict[str, dict[str, Flag]]:
    """Each heading's flags."""
    everything = _flags("train", algo)
    sections = {
        "Usual flags": {name: everything[name] for name in _USUAL},
        f"Flags of {algo}": _algorithm_flags(algo, with_common=True),
    }
    if full:
        sections["The run"] = {k: everything[k] for k in JOB_SETTINGS if k not in _USUAL}
        for other in ALGORITHMS:
            sections.setdefault(f"Flags of {other}", _algorithm_flags(other, with_common=False))
    return sections


def help_text(name: str, with_commands: bool, algo: str, full: bool) -> str:
    """The help of the command `name`. For `train` it shows `algo`'s flags, or with `full` all."""
    lines = []
    if with_commands:
        lines += ["Commands (each takes --help and --flagfile=FILE; --version prints ours):"]
        lines += [f"  {other:11}{command.summary}" for other, command in COMMANDS.items()] + [""]
    command = COMMANDS[name]
    lines += [f"Usage: evo-jax {command.usage}", command.summary]
    sections = _training_sections(algo, full) if name == "train" else {"Flags": command.flags}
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
