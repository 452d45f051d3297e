"""Every setting's name, default, range and help. Imports no JAX, so refusals are quick."""
