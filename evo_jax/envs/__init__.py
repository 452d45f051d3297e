"""What an environment is to the rest of the package, and how a user's own becomes one."""
