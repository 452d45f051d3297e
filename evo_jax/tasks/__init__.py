"""The built-in tasks, their back ends, and the opening of any task from its settings.

Each task's reward, cost and observation are written once for all the back ends. Those functions
take the array module as `xp`, which is either `numpy` or `jax.numpy`. In a shape, `...`
stands for any batch axes.
"""
