"""`sample()`: from a model to a checked posterior, on top of the kernel."""
