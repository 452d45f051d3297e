"""The `safety_gymnasium` back end: the real package, in worker processes."""
