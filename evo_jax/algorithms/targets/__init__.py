"""What the learners for a violation target share: the penalty, its multiplier, and the dial."""
