"""Usage: python -m experiments.fidelity [BACKEND...] [TASK...]"""

import sys

from evo_jax.tasks.catalog import FAST_TASKS
from experiments.fidelity.compare import BACKENDS, main

backends, tasks = ([w for w in sys.argv[1:] if w in known] for known in (BACKENDS, FAST_TASKS))
if len(backends + tasks) < len(sys.argv[1:]):
    raise SystemExit(
        f"{__doc__}\nThe back ends are {', '.join(BACKENDS)}, and `evo-jax list` has the tasks."
    )
main(backends or BACKENDS, tasks or list(FAST_TASKS))
