"""The learners behind a violation target."""
