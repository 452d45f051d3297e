"""EVO's own parts: its history of samples, and its replay of extreme steps."""
