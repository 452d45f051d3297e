"""Each task's reward, cost and observation, written once for all the built-in simulators.

Functions take the array module as `xp`, which is either `numpy` or `jax.numpy`. In a shape, `...`
stands for any batch axes.
"""
