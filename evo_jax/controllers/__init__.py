"""Controllers of every kind, a trained policy among them, and what identifies one."""
