"""Each task's reward, cost and observation, written once for NumPy and JAX (`xp`) alike."""
