"""The `safety_gymnasium` back end: the original Safety Gymnasium, run in worker processes."""
