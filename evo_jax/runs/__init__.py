"""A run's folder, and what is done with one: training, evaluation, export and sweeps."""
