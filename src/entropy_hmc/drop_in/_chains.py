"""What the drop-ins share: where the chains start, how long they warm up, and how the run is compiled."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._core.arrays import leading
from entropy_hmc._devices import steady_rounding
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.distribution import MAX_START_ATTEMPTS, START_RADIUS

State = list[tf.Tensor]
LogProb = Callable[..., tf.Tensor]


class Outcome(NamedTuple):
    value: Any  # what the caller gets
    is_settled: tf.Tensor


def at_least(steps: int | tf.Tensor, least: int) -> int | tf.Tensor:
    return tf.maximum(steps, least) if tf.is_tensor(steps) else max(steps, least)


def random_start(log_prob: LogProb, specs: list[tf.TensorSpec], chain_shape: list[int], seed: tf.Tensor) -> State:
    """Draws each chain anew until its density is finite, or the attempts run out."""

    def attempt(is_found: tf.Tensor, state: State, seed: tf.Tensor) -> tuple[tf.Tensor, State, tf.Tensor]:
        seed, *seeds = tfp.random.split_seed(seed, len(specs) + 1)
        fresh = [
            tf.random.stateless_uniform(spec.shape, part_seed, -START_RADIUS, START_RADIUS, spec.dtype)
            for spec, part_seed in zip(specs, seeds, strict=True)
        ]
        state = [tf.where(leading(is_found, old), old, new) for old, new in zip(state, fresh, strict=True)]
        return tf.ensure_shape(tf.math.is_finite(log_prob(*state)), chain_shape), state, seed

    def search(seed: tf.Tensor) -> State:
        first = tf.zeros(chain_shape, tf.bool), [tf.zeros(spec.shape, spec.dtype) for spec in specs], seed
        return tf.while_loop(
            lambda is_found, *_: ~tf.reduce_all(is_found), attempt, first, maximum_iterations=MAX_START_ATTEMPTS
        )[1]

    return fresh_function(search)(seed)


def check_start(log_prob: LogProb, state: State, batch_rank: int, keyword: str) -> None:
    """Refuses a posterior none of whose chains can move. One good chain is enough, since it rescues the others."""
    if not tf.executing_eagerly():
        return
    is_finite = tf.math.is_finite(log_prob(*state))
    is_usable = tf.reduce_any(is_finite, list(range(is_finite.shape.rank - batch_rank)))
    if not tf.reduce_all(is_usable):
        where = f" for the batch members {tf.where(~is_usable).numpy().tolist()[:5]}" if batch_rank else ""
        raise ValueError(
            f"Found no starting point with a finite log density{where}. Check that the data lie in their support and "
            f"that the model's arrays hold no NaN, or give a `{keyword}` inside the support."
        )


def void_impossible(state: State, log_prob: tf.Tensor) -> State:
    """NaN for a chain that never found the support. Compiled code cannot raise, and its start is no draw."""
    is_finite = tf.math.is_finite(log_prob)
    return [tf.where(leading(is_finite, part), part, tf.constant(float("nan"), part.dtype)) for part in state]


def run_compiled(run: Callable[..., Outcome], *inputs: Any, warm_up_keyword: str) -> Any:
    """Inside a `tf.function`, `run` joins the caller's graph. Outside, XLA compiles it if it can."""
    if not tf.executing_eagerly():
        return run(*inputs).value
    with steady_rounding():
        try:
            outcome = fresh_function(run, jit_compile=True)(*inputs)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            # An operation that XLA lacks. If the fault is the model's own, the plain graph raises it again.
            outcome = None
        if outcome is None:
            outcome = fresh_function(run)(*inputs)
    if not tf.reduce_all(outcome.is_settled):
        warnings.warn(
            "Warm-up had not settled, so the chains may mix slowly or still be on their way. Compare several "
            f"chains, and raise `{warm_up_keyword}` to some thousands. If it never settles, check that the posterior "
            "is proper.",
            stacklevel=3,
        )
    return outcome.value
