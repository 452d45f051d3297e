"""Films and plots of single episodes, for `render` and `replay`."""
