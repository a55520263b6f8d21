"""A run in a folder, from which it can go on."""
