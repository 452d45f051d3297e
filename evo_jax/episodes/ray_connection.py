"""Connects to a Ray cluster, and gathers the user's code that must travel there."""

import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from evo_jax.errors import InputError, require
from evo_jax.importing import own_modules
from evo_jax.machine import cores

_CONNECT_SECONDS = 5.0
_LARGEST_FILE = 10_000_000  # Bytes. Larger data must be on every node already.
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}


def _check_listening(address: str) -> None:
    """Ray would go on trying for minutes."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, OverflowError, UnicodeError) as error:
        raise InputError(
            f"no Ray cluster answers at {address}: {error}. Give the address that `ray start "
            "--head` printed, or --ray=local."
        ) from None


def without_usage_process() -> contextlib.AbstractContextManager:
    """A context in which a new cluster starts no process for its dashboard and usage reports.

    Ray has no setting for that. With both turned off it still starts one, which asks cloud
    providers' metadata services where it is running.
    """
    return mock.patch("ray._private.services.start_api_server", return_value=("", None))


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """The module `ray`, connected to `address`. A program's own connection is used as it is."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray", "ray")
    if ray.is_initialized():
        yield ray
        return
    if address not in ("local", "auto"):
        _check_listening(address)
    own = {"include_dashboard": False, "num_cpus": cores()} if address == "local" else {}
    is_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGTERM)
    try:
        try:
            with without_usage_process():
                ray.init(address, **_QUIET, **own)
        except (ConnectionError, RuntimeError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"cannot use the Ray cluster at {address}: {cause}") from None
        if is_main:
            signal.signal(signal.SIGTERM, handler)  # Ray's own would not keep finished work.
        yield ray
    finally:
        ray.shutdown()


def own_code() -> dict[str, dict[str, bytes]]:
    """The user's files, by the folder on the path that has them, and by their names within it.

    A package comes whole. A single module comes with the Python files beside it.
    """
    code: dict[str, dict[str, bytes]] = {}
    for name in {name.partition(".")[0] for name in own_modules()}:
        module = sys.modules[name]
        folders = [Path(one).resolve() for one in getattr(module, "__path__", ())]
        groups = [(folder.parent, folder.rglob("*")) for folder in folders]
        if not folders:
            beside = Path(module.__file__ or "").resolve().parent
            groups = [(beside, beside.glob("*.py"))]
        for root, paths in groups:
            for path in paths:
                relative = path.relative_to(root)
                is_hidden = any(part.startswith((".", "__pycache__")) for part in relative.parts)
                if not is_hidden and path.is_file() and path.stat().st_size <= _LARGEST_FILE:
                    code.setdefault(str(root), {})[str(relative)] = path.read_bytes()
    return code
