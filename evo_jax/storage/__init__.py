"""A run's folder: its settings, records and checkpoints."""
