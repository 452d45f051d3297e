"""The parts specific to EVO: its history of samples, and its replay of extreme steps."""
