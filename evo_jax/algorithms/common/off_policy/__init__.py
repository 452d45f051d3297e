"""What off-policy algorithms share: the replay buffer, and soft actor-critic."""
