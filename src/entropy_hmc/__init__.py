"""Entropy-adaptive Hamiltonian Monte Carlo for TensorFlow Probability."""

import sys as _sys

from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Banded, Cholesky, Diagonal, Flow, Hierarchical, LowRank
from entropy_hmc._core.plan import AdaptationSettings
from entropy_hmc._fit import Fit, load_fit
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults, learnt_factor, preconditioner_name, trace_stats
from entropy_hmc._old_pickles import MovedModules as _MovedModules
from entropy_hmc._results.predictive.simulate import sample_prior
from entropy_hmc._sample import sample
from entropy_hmc._storage.learning import load_learning, save_learning

__all__ = [
    "AdaptationSettings",
    "Banded",
    "Cholesky",
    "Diagonal",
    "EntropyAdaptiveHMC",
    "EntropyAdaptiveHMCResults",
    "Fit",
    "Flow",
    "Hierarchical",
    "Learning",
    "LowRank",
    "learnt_factor",
    "load_fit",
    "load_learning",
    "preconditioner_name",
    "sample",
    "sample_prior",
    "save_learning",
    "trace_stats",
]

_sys.meta_path.append(_MovedModules())
