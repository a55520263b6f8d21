"""The checks of a run, and the warnings that they give."""
