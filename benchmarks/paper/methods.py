"""The paper's samplers, each as a function from a target, L and a warm-up length to a transition kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh
from benchmarks.targets.base import Target

FIRST_STEP_SIZE = np.float64(0.1)  # dual averaging forgets it within tens of steps
HMC_ACCEPTANCE = 0.65  # the paper's, for its dual-averaging HMC
MALA_ACCEPTANCE = 0.574  # optimal for MALA (Roberts and Rosenthal 1998)
NUTS_ACCEPTANCE = 0.75  # TFP's default
MASS_FRACTION = 0.8  # of warm-up: the rest lets the step size settle on the final mass matrix


class Method(NamedTuple):
    make_kernel: Callable[..., Any]  # of (target, L, warm-up length), and kernel options if it is ours
    factor: Callable[[Target, Any], tf.linalg.LinearOperator | None]  # C, from the target and the final results
    is_ours: bool = False
    is_nuts: bool = False
    has_eigenvalue: bool = False  # of D_L, which only the entropy objective estimates


def innermost(results: Any) -> Any:
    while hasattr(results, "inner_results"):
        results = results.inner_results
    return results


def statistics(results: Any) -> list[tf.Tensor]:
    """Each chain's gradients and acceptance probability in this step. NUTS is not charged for waiting in lockstep."""
    inner = innermost(results)
    taken = inner.leapfrogs_taken if hasattr(inner, "leapfrogs_taken") else inner.accepted_results.num_leapfrog_steps
    probability = tf.exp(tf.minimum(inner.log_accept_ratio, 0))
    return [taken, tf.where(tf.math.is_nan(probability), tf.zeros_like(probability), probability)]


def adaptive(target: Target, steps: tf.Tensor, warm_up: tf.Tensor, **options: Any) -> Any:
    options = {"preconditioner": target.structure, "target_accept_prob": 0.67, **options}  # the paper's target
    return eh.EntropyAdaptiveHMC(target.log_prob, warm_up, num_leapfrog_steps=steps, **options)


def paper_options(learning_rate: float | tf.Tensor) -> dict[str, Any]:
    return {"settings": eh.AdaptationSettings.paper(), "learning_rate": learning_rate}


def dual_averaging(kernel: Any, warm_up: tf.Tensor, acceptance: Any) -> Any:
    return tfp.mcmc.DualAveragingStepSizeAdaptation(
        kernel, warm_up, target_accept_prob=tf.convert_to_tensor(acceptance, tf.float64)
    )


def fixed_length_acceptance(steps: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.equal(steps, 1), np.float64(MALA_ACCEPTANCE), np.float64(HMC_ACCEPTANCE))


def hmc(target: Target, steps: tf.Tensor, warm_up: tf.Tensor) -> Any:
    """With one leapfrog step this is MALA. TFP's own MALA kernel keeps no step size that dual averaging could set."""
    kernel = tfp.mcmc.HamiltonianMonteCarlo(target.log_prob, FIRST_STEP_SIZE, steps)
    return dual_averaging(kernel, warm_up, fixed_length_acceptance(steps))


def metric_factor(target: Target, _: Any = None) -> tf.linalg.LinearOperator:
    if target.metric is None:
        raise ValueError("Riemannian samplers need a target with a constant metric")
    return tf.linalg.LinearOperatorLowerTriangular(np.linalg.cholesky(np.linalg.inv(target.metric)))


def riemannian(target: Target, steps: tf.Tensor, warm_up: tf.Tensor) -> Any:
    """With a constant metric, Riemannian HMC and MALA are HMC and MALA with the metric as their mass matrix."""
    momentum = tfp.experimental.distributions.MultivariateNormalPrecisionFactorLinearOperator(
        precision_factor=metric_factor(target)
    )
    kernel = tfp.experimental.mcmc.PreconditionedHamiltonianMonteCarlo(
        target.log_prob, FIRST_STEP_SIZE, steps, momentum_distribution=momentum
    )
    return dual_averaging(kernel, warm_up, fixed_length_acceptance(steps))


def nuts(target: Target, _: tf.Tensor, warm_up: tf.Tensor) -> Any:
    return dual_averaging(tfp.mcmc.NoUTurnSampler(target.log_prob, FIRST_STEP_SIZE), warm_up, NUTS_ACCEPTANCE)


def nuts_with_mass(target: Target, _: tf.Tensor, warm_up: tf.Tensor) -> Any:
    """The mass matrix follows a running variance of all chains' draws, step by step, until it is frozen."""

    def set_momentum(results: Any, proposed: Any) -> Any:
        is_adapting = tf.cast(results.step, tf.float64) < MASS_FRACTION * tf.cast(warm_up, tf.float64)
        current = results.inner_results.momentum_distribution
        leaves = (tf.nest.flatten(momentum, expand_composites=True) for momentum in (proposed, current))
        chosen = [tf.where(is_adapting, new, old) for new, old in zip(*leaves, strict=True)]
        momentum = tf.nest.pack_sequence_as(current, chosen, expand_composites=True)
        return results._replace(inner_results=results.inner_results._replace(momentum_distribution=momentum))

    kernel = tfp.experimental.mcmc.PreconditionedNoUTurnSampler(target.log_prob, FIRST_STEP_SIZE)
    # One imaginary draw of unit variance keeps the first mass matrices finite.
    variance = tfp.experimental.stats.RunningVariance.from_stats(
        tf.ones([], tf.float64), tf.zeros(target.dim, tf.float64), tf.ones(target.dim, tf.float64)
    )
    return tfp.experimental.mcmc.DiagonalMassMatrixAdaptation(
        dual_averaging(kernel, warm_up, NUTS_ACCEPTANCE), variance, momentum_distribution_setter_fn=set_momentum
    )


def learnt_factor(_: Target, results: Any) -> tf.linalg.LinearOperator | None:
    return None if eh.preconditioner_name(results) == "flow" else eh.learnt_factor(results)


def identity_factor(target: Target, _: Any) -> tf.linalg.LinearOperator:
    return tf.linalg.LinearOperatorIdentity(target.dim, dtype=tf.float64)


def mass_factor(target: Target, results: Any) -> tf.linalg.LinearOperator:
    """The momentum is Gaussian with the precision CCᵀ, so its score at a vector of ones is minus that diagonal."""
    momentum = innermost(results).momentum_distribution
    ones = tf.ones_like(innermost(results).grads_target_log_prob[0])
    _, slope = tfp.math.value_and_gradient(lambda p: momentum.log_prob([p]), ones)
    return tf.linalg.LinearOperatorDiag(tf.sqrt(-slope[0]))


METHODS = {
    "entropy": Method(adaptive, learnt_factor, is_ours=True, has_eigenvalue=True),
    "entropy_diagonal": Method(
        partial(adaptive, preconditioner="diagonal"), learnt_factor, is_ours=True, has_eigenvalue=True
    ),
    "entropy_cholesky": Method(
        partial(adaptive, preconditioner="cholesky"), learnt_factor, is_ours=True, has_eigenvalue=True
    ),
    "esjd": Method(partial(adaptive, objective="esjd"), learnt_factor, is_ours=True),
    "l2hmc": Method(partial(adaptive, objective="l2hmc"), learnt_factor, is_ours=True),
    "hmc": Method(hmc, identity_factor),
    "riemannian": Method(riemannian, metric_factor),
    "nuts": Method(nuts, identity_factor, is_nuts=True),
    "nuts_mass": Method(nuts_with_mass, mass_factor, is_nuts=True),
}
