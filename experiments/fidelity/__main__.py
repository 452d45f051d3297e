"""Usage: python -m experiments.fidelity [BACKEND...]"""

import sys

from experiments.fidelity.compare import BACKENDS, main

if not set(sys.argv[1:]) <= set(BACKENDS):
    raise SystemExit(f"{__doc__}\nThe back ends are: {', '.join(BACKENDS)}")
main(sys.argv[1:] or BACKENDS)
