"""Messages between the two environments: a JSON header and raw float64 values, never a pickle.

The workers import this file too, so it runs on Python 3.10 and imports nothing of evo_jax.
"""

import json
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

_LENGTHS = struct.Struct("<II")


def encode(header: dict[str, Any], values: Any = ()) -> bytes:
    text, data = json.dumps(header).encode(), np.asarray(values, "<f8").tobytes()
    return _LENGTHS.pack(len(text), len(data)) + text + data


def decode(read: Callable[[int], bytes]) -> tuple[dict[str, Any], np.ndarray]:
    """The next message, with its values flat. `read` gives as many bytes as asked for."""
    text_length, data_length = _LENGTHS.unpack(read(_LENGTHS.size))
    body = read(text_length + data_length)
    return json.loads(body[:text_length]), np.frombuffer(body[text_length:], "<f8")
