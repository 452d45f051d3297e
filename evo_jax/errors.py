"""The two failures that users are told about in one message, without a traceback."""

import contextlib
import difflib
import importlib
import signal
from collections.abc import Iterable, Iterator
from types import ModuleType


class InputError(ValueError):
    """A setting, file or environment is wrong. The command exits with status 2."""


class RunError(RuntimeError):
    """Sound input, but the work could not be done. The command exits with status 1."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    by_lower = {choice.lower(): choice for choice in valid}
    typed = str(name).lower()
    holding = [choice for choice in by_lower if len(typed) > 3 and typed in choice]
    nearest = difflib.get_close_matches(typed, holding or by_lower, n=1, cutoff=0.0)[0]
    choices = f" Choose from: {', '.join(by_lower.values())}." if len(by_lower) <= 8 else ""
    if kind.endswith(("flag", "setting", "algorithm")):
        choices += " If an earlier release had it, docs/upgrading.md says what to do."
    return InputError(f"unknown {kind} {name!r}. Did you mean {by_lower[nearest]!r}?{choices}")


@contextlib.contextmanager
def blamed(what: str) -> Iterator[None]:
    """Report an exception in the user's code as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} raised {type(error).__name__}: {error}") from error


@contextlib.contextmanager
def input_errors_as_run_errors() -> Iterator[None]:
    """Once something has been written, any failure is the run's: status 2 says that nothing was."""
    try:
        yield
    except InputError as error:
        raise RunError(str(error)) from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra ({error}). "
            f"In the evo-jax checkout, run: pip install -e '.[{extra}]'"
        ) from None


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run at a checkpoint. The command exits with 128 plus its number."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


@contextlib.contextmanager
def resumable(advice: str) -> Iterator[None]:
    """Add `advice` on how to go on to a failure or an interruption of the block."""
    try:
        yield
    except RunError as error:
        raise RunError(f"{error}\n{advice}") from error.__cause__
    except KeyboardInterrupt as interrupt:
        raise Interrupted(advice, getattr(interrupt, "signal", signal.SIGINT)) from None
