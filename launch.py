"""The same as the `evo-jax` command."""

from evo_jax.cli.main import main

if __name__ == "__main__":
    main()
