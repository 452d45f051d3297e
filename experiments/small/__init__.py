"""Small tasks of the kinds that engineers bring, each with a simple controller to compare with."""
