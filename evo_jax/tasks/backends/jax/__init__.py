"""The `jax` back end: the navigation tasks as rigid bodies in the plane."""
