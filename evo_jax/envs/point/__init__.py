"""The `jax` back end: the Point robot in closed form."""
