"""A worker's end of the pool. A message is a JSON header and raw float64 values.

The workers import this file too, so it runs on Python 3.10 and imports nothing of evo_jax.
"""

import ctypes
import json
import os
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

_LENGTHS = struct.Struct("<II")
_PR_SET_PDEATHSIG = 1


def encode(header: dict[str, Any], values: Any = ()) -> bytes:
    text, data = json.dumps(header).encode(), np.asarray(values, "<f8").tobytes()
    return _LENGTHS.pack(len(text), len(data)) + text + data


def decode(read: Callable[[int], bytes]) -> tuple[dict[str, Any], np.ndarray]:
    """The next message, with its values flat. `read` gives as many bytes as asked for."""
    text_length, data_length = _LENGTHS.unpack(read(_LENGTHS.size))
    body = read(text_length + data_length)
    return json.loads(body[:text_length]), np.frombuffer(body[text_length:], "<f8")


def _die_with(parent: int) -> None:
    """End when the parent does, even while stuck inside the simulator."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def serve(parent: int, open_environments: Callable[[Callable[[], Any]], Any]) -> None:
    """A worker's life. `open_environments` is given a function that reads the next message."""
    _die_with(parent)
    # Simulators print, so replies get a descriptor of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def read(size: int) -> bytes:
        if len(data := sys.stdin.buffer.read(size)) < size:
            os._exit(0)
        return data

    def reply(header: dict[str, Any], values: Any = ()) -> None:
        replies.write(encode(header, values))
        replies.flush()

    try:
        envs = open_environments(lambda: decode(read))
        reply(envs.describe())
        while True:
            header, values = decode(read)
            if header["do"] == "step":
                reply({}, envs.step(values, header["indices"]))
            elif header["do"] == "reset":
                reply({}, envs.reset(header["index"], header["seed"]))
            elif header["do"] == "scene":
                reply(envs.scene(header["index"]))
            else:
                envs.close()
                reply({})
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        reply({"error": f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"})
