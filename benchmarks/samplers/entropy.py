"""This library's kernel in `tfp.mcmc.sample_chain`, with its gradients counted from outside."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh
from benchmarks.common.score import DRAWS
from benchmarks.samplers import Run
from benchmarks.targets.base import Target


def count_gradients(target: Target) -> tuple[Callable[[tf.Tensor], tf.Tensor], tf.Variable]:
    """The density, and a counter of the points that its backward passes reach: Hessian-vector products count too."""
    counter = tf.Variable(0, dtype=tf.int64, trainable=False)

    @tf.custom_gradient
    def counted(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def backward(cotangent: tf.Tensor) -> tf.Tensor:
            with tf.control_dependencies([counter.assign_add(tf.size(x, tf.int64) // target.dim)]):
                return tf.identity(cotangent)

        return tf.identity(x), backward

    return lambda x: target.log_prob(counted(x)), counter


def sample(target: Target, start: np.ndarray, seed: int, **options: Any) -> Run:
    return compiled(target, **options)(start, seed)


def compiled(target: Target, suited: bool = False, **options: Any) -> Callable[[np.ndarray, int], Run]:
    """A function of the start and the seed. Defaults throughout, but for a flow, which "auto" never picks."""
    if suited or target.structure == "flow":
        options = {"preconditioner": target.structure, **options}
    log_prob, counter = count_gradients(target)
    kernel = eh.EntropyAdaptiveHMC(log_prob, **options)

    @tf.function(jit_compile=True, autograph=False)
    def chain(state: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tfp.mcmc.sample_chain(
            DRAWS,
            state,
            kernel=kernel,
            num_burnin_steps=kernel.parameters["num_adaptation_steps"],
            trace_fn=lambda *_: counter.read_value(),
            seed=seed,
        )

    def run(start: np.ndarray, seed: int) -> Run:
        counter.assign(0)
        draws, counts = (tensor.numpy() for tensor in chain(tf.constant(start), tf.constant([seed, 1])))
        # The first count is read after the first draw, so the counts span one draw fewer than were made.
        return Run(draws, int(counts[0]), int((counts[-1] - counts[0]) * DRAWS / (DRAWS - 1)))

    return run
