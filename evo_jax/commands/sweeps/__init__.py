"""Grids of runs, from a TOML file."""
