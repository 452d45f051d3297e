"""The host's side of training, from a checked plan to a finished folder."""
