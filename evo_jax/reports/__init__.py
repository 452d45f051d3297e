"""Figures, tables and a page, from runs."""
