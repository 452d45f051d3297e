"""Stops a script before its long work if that would later need a missing extra."""

from evo_jax.errors import InputError, require


def check(*backends: str) -> None:
    """Of the back ends, `brax` and `mujoco` each have a module and an extra of their own name."""
    try:
        for name in sorted({"brax", "mujoco"}.intersection(backends)):
            require(name, name)
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
