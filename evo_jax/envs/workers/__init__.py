"""Worker processes that step environments, for Safety Gymnasium and for users' simulators."""
