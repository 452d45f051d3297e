"""Benchmarks and checks, run from the checkout with `python -m experiments.NAME`."""
