"""What CRAX and we are both given."""

LIMIT, HIDDEN_SIZES = 25.0, (64, 64)
# For the speed.
STEPS, ENVS, EPOCH, MINIBATCH, PASSES = 60_000, 20, 4000, 400, 4
# For the results on the reacher. The severity is the mean excess of the episodes that violate.
LEARNING_STEPS, SEEDS = 1_000_000, (10, 11, 12)
FIGURES = "return", "cost", "violation rate", "severity"
