"""Measures the fast back ends against the real Safety Gymnasium."""
