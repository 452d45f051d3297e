"""Turns finished sweeps into the docs' tables and figures."""
