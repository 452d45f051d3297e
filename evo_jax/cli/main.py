"""The entry point: picks the command, and turns failures into messages and exit statuses."""

import importlib.metadata
import itertools
import os
import signal
import sys
from collections.abc import Callable

from evo_jax import machine
from evo_jax.algorithms.registry import TARGET_LEARNERS, algorithm_name, is_auto
from evo_jax.cli import commands
from evo_jax.cli.flagfiles import expand
from evo_jax.cli.flags import COMMANDS, help_text, parse_flags
from evo_jax.cli.process import results_apart, set_up_jax
from evo_jax.errors import InputError, Interrupted, RunError, unknown
from evo_jax.files import user_path
from evo_jax.importing import note_given
from evo_jax.jobs.job import Job
from evo_jax.jobs.resolution import declarations
from evo_jax.logs import show_logs
from evo_jax.machine import check_platform
from evo_jax.storage.folder import CONFIG, read_config

_HELP = {"--help", "-help", "-h", "--helpfull", "--helpshort"}
# Each command's function, and the fewest and most arguments that it takes beside flags.
_ACTIONS: dict[str, tuple[Callable[..., int | None], int, int]] = {
    "train": (commands.train, 0, 0),
    "verify": (commands.verify, 0, 0),
    "tune": (commands.tune, 0, 0),
    "replay": (commands.replay, 1, 1),
    "eval": (commands.evaluate, 1, 1),
    "calibrate": (commands.calibrate, 1, 1),
    "report": (commands.report, 1, sys.maxsize),
    "export": (commands.export, 1, 1),
    "render": (commands.render, 1, 1),
    "sweep": (commands.sweep, 1, 1),
    "list": (commands.list_all, 0, 0),
}


def _flag_value(flag: str, arguments: list[str]) -> str | None:
    """Return the last value of `--flag=value` or `--flag value`, or None if the flag is absent."""
    found = None
    for argument, following in itertools.pairwise([*arguments, ""]):
        name, has_value, value = argument.partition("=")
        if name in (f"--{flag}", f"-{flag}"):
            found = value if has_value else following
    return found


def _chosen_algorithm(arguments: list[str]) -> str:
    """Return the algorithm's name from `--algo`, the run to resume, `--init_from` or the default.

    The algorithm determines which flags exist, so it is found before they are parsed.
    """
    algo = None if is_auto(algo := _flag_value("algo", arguments)) else algo
    note_given([algo])
    out = user_path(_flag_value("out", arguments) or "")
    if not algo and _flag_value("resume", arguments) is not None and (out / CONFIG).is_file():
        algo = read_config(out).job.algo
    elif not algo and (source := _flag_value("init_from", arguments)):
        algo = read_config(user_path(source)).job.algo
    with commands.only_results():
        has_target = _flag_value("violation_target", arguments) is not None
        algo = algorithm_name(algo or (TARGET_LEARNERS[0] if has_target else Job.algo))
        declarations(algo)  # A user's module may print as it is imported.
    return algo


def _dispatch(arguments: list[str]) -> int | None:
    """Parse `arguments` and run the command that they name, which is `train` by default."""
    if arguments and not arguments[0].startswith("-") and arguments[0] not in COMMANDS:
        raise unknown("command", arguments[0], COMMANDS)
    # The command is the first word that is not a flag. It may follow `--flag=value`, as in absl.
    words = [(i, word) for i, word in enumerate(arguments) if not word.startswith("-")][:1]
    named = [i for i, word in words if word in COMMANDS and (not i or "=" in arguments[i - 1])]
    name = arguments.pop(named[0]) if named else "train"
    if "--version" in arguments:
        print(f"evo-jax {importlib.metadata.version('evo-jax')}")
        return None
    arguments = expand(arguments)
    algo = _chosen_algorithm(arguments) if name == "train" else Job.algo
    if _HELP & set(arguments):
        print(help_text(name, not named, algo, "--helpfull" in arguments))
        return None
    given, rest = parse_flags(name, arguments, algo)
    action, fewest, most = _ACTIONS[name]
    usage = COMMANDS[name].usage
    if len(rest) > most:
        raise InputError(f"unexpected argument {rest[most]!r}. Usage: evo-jax {usage}")
    if len(rest) < fewest or ("--out" in usage and not given.get("out")):
        missing = "an argument" if len(rest) < fewest else "--out"
        raise InputError(f"{missing} is missing. Usage: evo-jax {usage}")
    return action(*rest, **given)


def _exit_status(arguments: list[str]) -> int:
    """Run a command. Return 0, 2 for bad input, 1 for a failure, or 128 plus a signal number."""
    show_logs()
    status = None
    try:
        check_platform()
        status = _dispatch(list(arguments))
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has closed the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}", file=sys.stderr)
        return 128 + getattr(interrupt, "signal", signal.SIGINT)
    return status or 0


def run(arguments: list[str]) -> int:
    """Run a command line, restore standard output afterwards, and return the exit status."""
    with results_apart(for_good=False):
        return _exit_status(arguments)


def _terminate(number: int, frame: object) -> None:
    """Stop on SIGTERM as on Ctrl-C, so that finished work is kept."""
    raise Interrupted("", number)


def main() -> None:
    """Run the command in `sys.argv`, and exit the process with its status."""
    set_up_jax()
    machine.is_command = True
    signal.signal(signal.SIGTERM, _terminate)
    with results_apart(for_good=True):
        sys.exit(_exit_status(sys.argv[1:]))
