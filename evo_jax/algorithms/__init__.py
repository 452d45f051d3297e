"""A module for each algorithm, with a pure `init` and `update` for one seed."""
