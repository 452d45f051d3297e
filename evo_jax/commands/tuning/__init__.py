"""`tune`: turns the knobs of a user's own controller."""
