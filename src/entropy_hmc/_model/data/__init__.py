"""Observed values: reading them, doubts about them, and their gaps."""
