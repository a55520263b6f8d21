"""Entropy-adaptive Hamiltonian Monte Carlo for TensorFlow Probability."""
