"""Measurements of entropy-hmc. Run each from the root of the repository, as `python -m benchmarks.FOLDER.NAME`."""
