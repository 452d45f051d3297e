"""What `verify`, `tune`, `eval`, `calibrate`, `replay`, `export` and the end of training do."""
