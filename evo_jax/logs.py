"""The package's messages, on standard error."""

import logging
import sys

log = logging.getLogger("evo_jax")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)  # Clear of the progress bar.


def show_logs() -> None:
    """Print messages, unless the user has given the `evo_jax` logger a handler."""
    if not log.handlers:
        log.addHandler(_Handler())
        log.setLevel(log.level or logging.INFO)
        log.propagate = False
