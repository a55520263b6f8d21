"""What the user reads: the fit, its table, its warnings and its plot."""
