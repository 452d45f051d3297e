"""Starts the command line."""

import gc


def main() -> None:
    """Run the command in `sys.argv`, and exit the process with its status."""
    # Imports and JAX's tracing make millions of lasting objects, which need no collecting.
    gc.set_threshold(50_000, 20, 100)
    from evo_jax.cli import main as command

    try:
        command.main()
    finally:
        gc.freeze()  # Nor does anything as the process ends.


if __name__ == "__main__":
    main()
