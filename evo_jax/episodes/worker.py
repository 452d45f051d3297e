"""A process that plays the episodes that it is sent, in a plain loop on its main thread."""

import functools
import mmap
import sys
from pathlib import Path
from typing import Any

from evo_jax.controllers.identity import Watch
from evo_jax.envs.workers import wire
from evo_jax.envs.workers.pulse import PULSE_BYTES, STARTING, Pulse
from evo_jax.episodes.clock import let_clock_skip
from evo_jax.episodes.ids import Seeds
from evo_jax.episodes.loop import PlainLoop, raised
from evo_jax.errors import RunError
from evo_jax.importing import own_modules
from evo_jax.pickling import packed, unpacked


def _renew(loop: PlainLoop, sent: str, seed: int, new: bool) -> None:
    """Make the controller anew from what was `sent`, and with `new` the environment too.

    Whatever a module holds is made anew by running the module again. If the user's modules can run
    only once in a process, it stays. A controller alone is renewed so seldom that they always run.
    """
    earlier = own_modules() if loop.plant.reimports or not new else {}
    for name in earlier:
        del sys.modules[name]
    try:
        loop.load(unpacked(sent), seed, new)
    except Exception:
        if not earlier:
            raise
        sys.modules.update(earlier)
        loop.load(unpacked(sent), seed, new)


def serve(pulse_file: Path, parent: int) -> None:
    """Answer requests until the parent closes the pipe, or one fails."""
    receive, send = wire.connect(parent)
    with pulse_file.open("r+b") as file:
        loop = PlainLoop(pulse := Pulse(mmap.mmap(file.fileno(), PULSE_BYTES)))
    first = receive()[0]
    sys.path[:] = first["path"]
    let_clock_skip(pulse)
    watch = Watch(lambda: pulse.owner)

    def reply(**answer: Any) -> None:
        pulse.beat(STARTING)
        send(answer | {"opened": watch.news()})

    try:
        while (request := receive()[0])["do"] != "close":
            if request["do"] == "load":
                loop.load(unpacked(sent := request["sent"]), put_off=first["single_use"])
                loop.renew = functools.partial(_renew, loop, sent)
                reply()
            elif request["do"] == "play":
                for seeds in request["seeds"]:
                    reply(row=loop.play(Seeds(*seeds), request["new"]))
            else:
                reply(result=packed(unpacked(request["function"])(loop)))
        loop.close()
        reply()
    except Exception as error:
        known = isinstance(error, RunError)
        message = str(error) if known else f"{pulse.culprit} {raised(error)}"
        send({"failure": message, "in_environment": pulse.owner == "environment"})


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
