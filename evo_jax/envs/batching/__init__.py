"""Turns a pure JAX environment, or a simulator on the host, into a `BatchedEnv`."""
