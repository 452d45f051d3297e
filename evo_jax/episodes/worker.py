"""A process that plays the episodes that it is sent, in a plain loop on its main thread.

All that it unpickles, its parent has pickled from objects in its own memory.
"""

import base64
import mmap
import pickle
import sys
from pathlib import Path
from typing import Any

from evo_jax.contents import module_digests
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pulse import ENVIRONMENT, PULSE_BYTES, Pulse
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import PlainLoop, raised
from evo_jax.episodes.recording import Recording
from evo_jax.errors import RunError


def unpacked(text: str) -> Any:
    """The object that the other process sent as `text`."""
    return pickle.loads(base64.b64decode(text))


def serve(pulse_file: Path, parent: int) -> None:
    """Answer requests until the parent closes the pipe, or one fails."""
    receive, reply = wire.connect(parent)
    with pulse_file.open("r+b") as file:
        pulse = Pulse(mmap.mmap(file.fileno(), PULSE_BYTES))
    try:
        first = receive()[0]
        sys.path[:] = first["path"]
        loop = PlainLoop(task := unpacked(first["task"]), pulse)
        while (request := receive()[0])["do"] != "close":
            if request["do"] == "load":
                loop.load(unpacked(request["controller"]), put_off=first["single_use"])
                reply({"modules": module_digests() if first["compare_modules"] else {}})
            elif request["do"] == "play":
                for seeds in request["seeds"]:
                    reply({"row": loop.play(Seeds(*seeds), request["new"])})
            else:
                recording, camera = Recording(task.rules), unpacked(request["camera"])
                loop.play(Seeds(*request["seeds"]), request["new"], recording, camera)
                reply({"recording": base64.b64encode(pickle.dumps(recording)).decode()})
        loop.close()
        reply({})
    except Exception as error:
        known = isinstance(error, RunError)
        message = str(error) if known else f"{pulse.culprit} {raised(error)}"
        reply({"failure": message, "in_environment": pulse.stage == ENVIRONMENT})


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
