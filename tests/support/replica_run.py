"""Fits a Gaussian or a hierarchy under a strategy, in a process of its own because devices are fixed at start-up.

Usage: python -m support.replica_run FOLDER [hierarchy]  With TF_CONFIG set it is one of several workers.
"""

import os
import pathlib
import sys

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import assert_same
from support.problems import assert_moments, assert_same_run, fit_schools, quiet_sample, stopping_at

import entropy_hmc as eh
from entropy_hmc._run.replicas import StrategyReplicas

MEAN = np.array([5.0, -1.0, 0.0])
FACTOR = np.array([[10.0, 0, 0], [0.9, 0.4, 0], [0.01, -0.02, 0.05]])


def main(folder, is_hierarchy):
    # The two strategies divide the slow cases between them: XLA for one, automatic length and resuming for the other.
    is_multi_worker = "TF_CONFIG" in os.environ
    variant = {"jit_compile": False} if is_multi_worker else {"num_leapfrog_steps": 3}
    if is_multi_worker:
        strategy = tf.distribute.MultiWorkerMirroredStrategy()
    else:
        (cpu,) = tf.config.list_physical_devices("CPU")
        tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
        strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    worker = getattr(strategy.cluster_resolver, "task_id", None) or 0

    fetched = []
    fetch = StrategyReplicas.fetch
    StrategyReplicas.fetch = lambda *arguments: fetched.append(fetch(*arguments)) or fetched[-1]

    def fit_gaussian(**options):
        target = tfp.distributions.MultivariateNormalTriL(MEAN, FACTOR)
        # All chains start at one point, so they can differ only if the replicas' seeds do.
        options |= {"initial_state": np.zeros(3), "num_adaptation_steps": 203, "preconditioner": "cholesky"}
        return quiet_sample(target, num_chains=8, strategy=strategy, **variant, **options)

    if is_hierarchy:
        fit = fit_schools(strategy=strategy)
        with stopping_at(60):
            fit_schools(strategy=strategy, checkpoint_dir=folder / "checkpoint")
        assert_same_run(fit_schools(strategy=strategy, checkpoint_dir=folder / "checkpoint"), fit)
        assert_same(*(position.results.adaptation.learning for position in fetched[-1]))
        np.savez(folder / "worker-0.npz", scale=fit.draws["scale"], is_sited=bool(fit.learning.sites))
        return
    fit = fit_gaussian(num_draws=300)
    if is_multi_worker:
        fit_gaussian(num_draws=10, checkpoint_dir=folder / "checkpoint")
        assert_same_run(fit_gaussian(num_draws=300, checkpoint_dir=folder / "checkpoint"), fit)
    assert_moments(fit, "x", MEAN, np.linalg.norm(FACTOR, axis=1))
    factors = [position.results.adaptation.learning for position in fetched[-1]]
    rows = [np.concatenate([np.ravel(leaf) for leaf in tf.nest.flatten(learning)]) for learning in factors]
    np.savez(
        folder / f"worker-{worker}.npz",
        draws=fit.draws["x"],
        learning=rows,
        factor=eh.learnt_factor(factors[0]).to_dense(),
    )


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]), "hierarchy" in sys.argv[2:])
