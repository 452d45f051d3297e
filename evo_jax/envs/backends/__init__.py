"""The simulators of the built-in tasks. Each folder has the name that `--backend` takes."""
