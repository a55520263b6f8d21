"""Models unlike the tuned suites, each written twice: in TFP for `sample()`, and in NumPyro to check it."""

GAUSSIAN = ("election", "autoregression", "sparse", "growth", "layout")
NON_LINEAR = ("drug", "basis_gp", "michaelis_menten", "lotka_volterra", "hidden_counts")
NAMES = GAUSSIAN + NON_LINEAR
