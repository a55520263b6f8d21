"""What warm-up learns: all that a frozen kernel needs."""

from typing import Any, NamedTuple

import tensorflow as tf


class Learning(NamedTuple):
    """What warm-up learnt. Pass it as `warm_start`. Each field leads with the separate chain axes, if there are any.

    Attributes:
      factor: The parameters of the linear map C. Read it through `learnt_factor`.
      centre: An estimate of the mean of the flattened state.
      step_size: The longest step of the integrator, in whitened units.
      trajectory_length: The mean integration time, in the same units.
      frequency: 1 if the integrator solves the Gaussian part of the motion exactly, and 0 for plain leapfrog.
      is_diagonal: Whether `preconditioner="auto"` found the correlations not worth their noise, and dropped them.
      flow: The weights of the flow, or an empty tuple.
    """

    factor: Any
    centre: tf.Tensor
    step_size: tf.Tensor
    trajectory_length: tf.Tensor
    frequency: tf.Tensor
    is_diagonal: tf.Tensor
    flow: Any = ()
