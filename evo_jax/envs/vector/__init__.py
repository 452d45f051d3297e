"""A user's Gymnasium `VectorEnv`, whose copies all step at once."""
