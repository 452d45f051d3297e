"""The simulators of the built-in tasks. Each subpackage is named after its `--backend` value."""
