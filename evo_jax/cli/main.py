"""The entry point: picks the command, and turns failures into messages and exit statuses."""

import os
import signal
import sys
from collections.abc import Callable

from evo_jax.cli import commands
from evo_jax.cli.flagfiles import expand
from evo_jax.cli.flags import COMMANDS, help_text, parse_flags
from evo_jax.cli.process import keep_compiled_programs, results_apart
from evo_jax.errors import InputError, RunError, unknown
from evo_jax.logs import show_logs
from evo_jax.machine import check_platform

_HELP = {"--help", "-help", "-h", "--helpfull", "--helpshort"}
# Each command's function, and the fewest and most arguments that it takes beside flags.
_ACTIONS: dict[str, tuple[Callable[..., None], int, int]] = {
    "train": (commands.train, 0, 0),
    "eval": (commands.evaluate, 1, 1),
    "report": (commands.report, 1, sys.maxsize),
    "export": (commands.export, 1, 1),
    "sweep": (commands.sweep, 1, 1),
    "list": (commands.list_all, 0, 0),
}


def _dispatch(arguments: list[str]) -> None:
    if arguments and not arguments[0].startswith("-") and arguments[0] not in COMMANDS:
        raise unknown("command", arguments[0], COMMANDS)
    # A command may follow flags that carry their own values, as absl allows.
    words = [(i, word) for i, word in enumerate(arguments) if not word.startswith("-")][:1]
    named = [i for i, word in words if word in COMMANDS and (not i or "=" in arguments[i - 1])]
    name = arguments.pop(named[0]) if named else "train"
    if _HELP & set(arguments):
        print(help_text(name, with_commands=not named))
        return
    given, rest = parse_flags(name, expand(arguments))
    action, fewest, most = _ACTIONS[name]
    usage = COMMANDS[name].usage
    if len(rest) > most:
        raise InputError(f"unexpected argument {rest[most]!r}. Usage: evo-jax {usage}")
    if len(rest) < fewest or ("--out" in usage and not given.get("out")):
        missing = "an argument" if len(rest) < fewest else "--out"
        raise InputError(f"{missing} is missing. Usage: evo-jax {usage}")
    action(*rest, **given)


def _status(arguments: list[str]) -> int:
    show_logs()
    try:
        check_platform()
        _dispatch(list(arguments))
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}", file=sys.stderr)
        return 128 + getattr(interrupt, "signal", signal.SIGINT)
    return 0


def run(arguments: list[str]) -> int:
    """The command's exit status, in a process that goes on."""
    with results_apart(for_good=False):
        return _status(arguments)


def main() -> None:
    keep_compiled_programs()
    with results_apart(for_good=True):
        sys.exit(_status(sys.argv[1:]))
