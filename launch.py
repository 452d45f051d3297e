"""The same as the `evo-jax` command."""

from evo_jax.__main__ import main

if __name__ == "__main__":
    main()
