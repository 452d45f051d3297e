"""A training job: its settings, their presets, and how flags become one."""
