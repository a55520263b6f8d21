"""The sampler as pure functions on flat arrays, which run eagerly, as a graph and under XLA."""
