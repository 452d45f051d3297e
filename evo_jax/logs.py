"""The package's logger, and a handler that prints its messages to standard error."""

import logging
import sys

log = logging.getLogger("evo_jax")


class _Handler(logging.Handler):
    """Prints through tqdm, so that a message does not break the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def show_logs() -> None:
    """Print log messages to standard error, unless the `evo_jax` logger already has a handler."""
    if not log.handlers:
        log.addHandler(_Handler())
        log.setLevel(log.level or logging.INFO)
        log.propagate = False
