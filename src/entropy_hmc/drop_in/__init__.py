"""TFP's two high-level samplers, run by `EntropyAdaptiveHMC`. A program moves over by changing its import line."""

from entropy_hmc.drop_in._sts import fit_with_hmc
from entropy_hmc.drop_in._windowed import windowed_adaptive_nuts

__all__ = ["fit_with_hmc", "windowed_adaptive_nuts"]
