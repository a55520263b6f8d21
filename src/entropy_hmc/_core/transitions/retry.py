"""Delayed rejection: a trajectory that blows up is tried again with shorter steps (Modi, Barnett and Carpenter 2024).

A non-linear map lets the bulk be crossed in a step or two, far too long for whatever stiff corner the map has missed.
Without a second try chains seldom enter such a corner, and stick when they do.
"""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import exp, select, shaped_like
from entropy_hmc._core.transitions.dynamics import Phase, Trajectory

# A first try is repeated if it is rejected with an energy error above this.
RETRY_ERROR = 4.0
# No uniform is so small that an energy error of this is accepted.
_HOPELESS = 100.0

# From a phase's point, shift and velocity, the trajectory with each step cut into so many.
Run = Callable[[Phase, tf.Tensor], Trajectory]


class _Tries(NamedTuple):
    first: Phase
    second: Phase
    errors: tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # of the first try, the second, and a first try back from its end
    start: Phase
    step_size: tf.Tensor
    origin: tf.Tensor


def with_retry(run: Run, start: Phase, num_steps: tf.Tensor, refinement: tf.Tensor, uniform: tf.Tensor) -> Trajectory:
    """The trajectory that stands for both tries, whose energy error makes the usual test with `uniform` exact.

    The way back must be able to take the second try too, so a first try back from its end must also blow up. All
    three go through one loop, so that a compiled step holds the integrator once. A `refinement` of one allows no retry.
    """

    def is_retried(first_error: tf.Tensor) -> tf.Tensor:
        return (first_error > RETRY_ERROR) & (uniform >= exp(first_error, -1)) & (refinement > 1)

    def attempt(index: tf.Tensor, tries: _Tries) -> tuple[tf.Tensor, _Tries]:
        back = tries.second._replace(velocity=-tries.second.velocity)
        ran = run(select(index == 2, back, start), tf.where(index == 1, refinement, 1))
        errors = [tf.where(index == i, ran.energy_error, old) for i, old in enumerate(tries.errors)]
        kept = select(index == 0, (ran.end, ran.start, ran.step_size), (tries.first, tries.start, tries.step_size))
        second = select(index == 1, ran.end, tries.second)
        return index + 1, shaped_like(_Tries(kept[0], second, tuple(errors), *kept[1:], ran.origin), tries)

    def goes_on(index: tf.Tensor, tries: _Tries) -> tf.Tensor:
        return (index == 0) | ((index < 3) & tf.reduce_any(is_retried(tries.errors[0])))

    zeros = tf.zeros_like(uniform)
    count, tries = tf.while_loop(
        goes_on, attempt, (tf.constant(0), _Tries(start, start, (zeros,) * 3, start, zeros, start.shift))
    )
    first, second, back = tries.errors
    first_chance, retried = exp(first, -1), is_retried(first)
    way_back = tf.where(back > RETRY_ERROR, exp(second, -1) * (1 - exp(back, -1)), zeros)
    chance = first_chance + tf.where(way_back == way_back, tf.minimum(1 - first_chance, way_back), zeros)
    # Only a second try that diverges too counts as a divergence.
    error = tf.where(retried, tf.minimum(-tf.math.log(chance), tf.maximum(second, _HOPELESS)), first)
    extra = tf.where(count > 1, num_steps * (refinement + 1), 0)
    end = select(retried, tries.second, tries.first)
    return Trajectory(tries.start, None, end, tries.step_size, num_steps, error, tries.origin, first, extra)
