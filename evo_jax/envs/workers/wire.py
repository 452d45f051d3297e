"""The worker's side of the one protocol that all our worker processes speak.

A request names a method of the worker's service, and gives its arguments. The reply is a pair of an
error and a result. A method that yields sends a reply for each item. Both ends unpickle only what
the other has just pickled.

Safety Gymnasium's workers import this file in another interpreter, with another NumPy. So it must
run on Python 3.10 and import nothing from evo_jax, and arrays travel as raw float64 bytes.
"""

import ctypes
import inspect
import os
import signal
import sys
import threading
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

_PR_SET_PDEATHSIG = 1


def _die_with(parent: int) -> None:
    """Make this process exit when the process `parent` does, even if the simulator is stuck."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def serve(service: Any) -> None:
    """Answer requests with the methods of `service`, until the parent leaves or one of them raises.

    The command line ends with the descriptor of the connection and the parent's process id.
    """
    descriptor, parent = map(int, sys.argv[-2:])
    _die_with(parent)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)

    def reply(error: str | None, result: Any) -> None:
        sys.stdout.flush()  # The worker will be killed, with no time to do so.
        is_array = isinstance(result, np.ndarray)
        connection.send((error, result.astype(float).tobytes() if is_array else result))

    while True:
        try:
            method, arguments = connection.recv()
        except (EOFError, ConnectionError):
            os._exit(0)
        try:
            result = getattr(service, method)(*arguments)
            for item in result if inspect.isgenerator(result) else [result]:
                reply(None, item)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            reply(f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})", None)
            return
