"""What is kept only for the commands and the runs of earlier releases."""
