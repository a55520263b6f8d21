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
      hierarchy: The hierarchical map and whether it is in use, or an empty tuple.
      sites: How `sample()` re-centred the model, or an empty tuple if it sampled it as written.
      supports: The revision of the maps by which `sample()` left the variables' supports, if it is 4 or later.
    """

    factor: Any
    centre: tf.Tensor
    step_size: tf.Tensor
    trajectory_length: tf.Tensor
    frequency: tf.Tensor
    is_diagonal: tf.Tensor
    flow: Any = ()
    hierarchy: Any = ()
    sites: Any = ()
    supports: Any = ()


def without_idle_map(learning: Learning) -> Learning:
    """The learning less a hierarchical map that is known not to be in use."""
    is_used = tf.get_static_value(tf.convert_to_tensor(learning.hierarchy.is_used)) if learning.hierarchy else None
    return learning._replace(hierarchy=()) if is_used is not None and not is_used.any() else learning
