"""How the chains move: the integrators, the length of a trajectory and the Metropolis test."""
