"""Observed values: reading them, warnings about them, and their gaps."""
